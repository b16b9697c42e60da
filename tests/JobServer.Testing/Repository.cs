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

    /// <summary>The path of something that an earlier release stored, under <c>tests/released</c>. Those files never change.</summary>
    public static string Released(string relativePath) => Path.Combine(Root, "tests", "released", relativePath);

    /// <summary>Copies a folder that a release stored, so that a server may write to it.</summary>
    public static void CopyReleased(string relativePath, string target)
    {
        var source = Released(relativePath);
        foreach (var file in Directory.GetFiles(source, "*", SearchOption.AllDirectories))
        {
            var copy = new FileInfo(Path.Combine(target, Path.GetRelativePath(source, file)));
            copy.Directory!.Create();
            File.Copy(file, copy.FullName);
        }
    }

    private static string FindRoot()
    {
        for (var folder = new DirectoryInfo(AppContext.BaseDirectory); folder is not null; folder = folder.Parent)
        {
            if (File.Exists(Path.Combine(folder.FullName, "JobServer.sln")))
            {
                return folder.FullName;
            }
        }

        throw new InvalidOperationException("The tests are not running inside a checkout.");
    }
}
