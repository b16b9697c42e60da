using Xunit;

namespace JobServer.Testing;

/// <summary>Finds files of the checkout, and the optional test data beside it.</summary>
public static class Repository
{
    public static string Root { get; } = FindRoot();

    /// <summary>Finds one of Beam's data files, which are not in the repository, and skips the test if it is absent.</summary>
    public static string BeamData(string name)
    {
        var path = Path.GetFullPath(Path.Combine(Root, "..", "shared", "beam", name));

        // scripts/test allows a test to be skipped under CI only for a reason that starts with these words.
        Skip.IfNot(Path.Exists(path), $"Optional data is absent: {path}");
        return path;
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
