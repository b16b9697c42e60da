using System.Text.RegularExpressions;
using JobServer.Model;
using JobServer.Storage;

namespace JobServer.Execution.Updating;

/// <summary>Reads the text by which a user names a folder: a local path, a file: URI or a Hadoop URI. Any thread may call it.</summary>
public static partial class FolderAddress
{
    /// <summary>As many links as Linux follows.</summary>
    private const int MaxLinks = 40;

    /// <returns>The full path, or null for a Hadoop URI.</returns>
    public static string? LocalPath(string folder)
    {
        var fileScheme = FileScheme().Match(folder);
        if (fileScheme.Success)
        {
            return Path.GetFullPath(folder[fileScheme.Length..]);
        }

        return HadoopUri().IsMatch(folder) ? null : Path.GetFullPath(folder);
    }

    /// <summary>One spelling for all that name the same folder, as far as that can be told without Hadoop. It has no password.</summary>
    public static string Normalize(string folder)
    {
        if (LocalPath(folder) is { } path)
        {
            return WithoutLinks(path);
        }

        var uri = HadoopUri().Match(folder);
        var segments = new List<string>();
        foreach (var segment in uri.Groups["path"].Value.Split('/', StringSplitOptions.RemoveEmptyEntries))
        {
            if (segment == ".." && segments.Count > 0)
            {
                segments.RemoveAt(segments.Count - 1);
            }
            else if (segment != ".")
            {
                segments.Add(segment);
            }
        }

        var authority = Password().Replace(uri.Groups["authority"].Value, "");
        return $"{uri.Groups["scheme"].Value}://{authority}/".ToLowerInvariant() + string.Join('/', segments);
    }

    /// <exception cref="FailureException">The engine cannot reach the folder.</exception>
    internal static IFileStore Open(string folder, IEngineJob engine)
    {
        if (LocalPath(folder) is { } path)
        {
            return new LocalFileStore(path);
        }

        var store = engine.OpenHadoopFolder(folder);
        if (store is null)
        {
            throw FailureException.Fatal($"Only a job on Spark can reach {Normalize(folder)}. Give a local folder.");
        }

        return store;
    }

    private static string WithoutLinks(string fullPath)
    {
        var path = Path.TrimEndingDirectorySeparator(fullPath);
        for (var links = 0; links < MaxLinks && OutermostLink(path) is { } link; links++)
        {
            var target = Path.GetFullPath(link.LinkTarget!, link.Parent!.FullName);
            path = Path.TrimEndingDirectorySeparator(target) + path[link.FullName.Length..];
        }

        return path;
    }

    private static DirectoryInfo? OutermostLink(string path)
    {
        DirectoryInfo? link = null;
        for (var folder = new DirectoryInfo(path); folder is not null; folder = folder.Parent)
        {
            if (folder.Exists && folder.LinkTarget is not null)
            {
                link = folder;
            }
        }

        return link;
    }

    [GeneratedRegex("^file:(//(localhost)?)?(?=/)", RegexOptions.IgnoreCase)]
    private static partial Regex FileScheme();

    [GeneratedRegex("^(?<scheme>[A-Za-z][A-Za-z0-9+.-]+):(?=/)(//(?<authority>[^/]*))?(?<path>.*)", RegexOptions.Singleline)]
    private static partial Regex HadoopUri();

    [GeneratedRegex(":[^@]*(?=@)")]
    private static partial Regex Password();
}
