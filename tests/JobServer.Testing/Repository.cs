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
