namespace JobServer.Testing;

/// <summary>Finds files of the checkout, and the optional test data beside it.</summary>
public static class Repository
{
    public static string Root { get; } = FindRoot();

    /// <returns>The path under <c>../shared</c>, or null if it is absent, in which case the test skips.</returns>
    public static string? Shared(string relativePath)
    {
        var path = Path.GetFullPath(Path.Combine(Root, "..", "shared", relativePath));
        return Path.Exists(path) ? path : null;
    }

    /// <summary>What a release stored, under <c>tests/released</c>. Those files never change.</summary>
    public static string Released(string relativePath) => Path.Combine(Root, "tests", "released", relativePath);

    /// <summary>Copies a folder that a release stored, so that a server may write to it.</summary>
    public static void CopyReleased(string relativePath, string target)
    {
        foreach (var file in Directory.GetFiles(Released(relativePath), "*", SearchOption.AllDirectories))
        {
            var copy = new FileInfo(Path.Combine(target, Path.GetRelativePath(Released(relativePath), file)));
            copy.Directory!.Create();
            File.Copy(file, copy.FullName);
        }
    }

    private static string FindRoot()
    {
        var folder = new DirectoryInfo(AppContext.BaseDirectory);
        while (!File.Exists(Path.Combine(folder.FullName, "JobServer.sln")))
        {
            folder = folder.Parent ?? throw new InvalidOperationException("The tests are not running inside a checkout.");
        }

        return folder.FullName;
    }
}
