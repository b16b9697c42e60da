using JobServer.Platform;

namespace JobServer.Harness.Environments;

/// <summary>
/// The folder in which one PROCESS harness runs. Beam's boot programs write the job's options and class path there under fixed
/// names, so harnesses must not share it. It has a link to everything else in the worker's folder, where Spark puts --files.
/// </summary>
internal sealed class WorkingFolder
{
    private static readonly string[] WrittenByBootPrograms =
        ["pipeline_options.json", "pathing.jar", "package.json", "package-lock.json"];

    private readonly string _workerFolder;
    private readonly HashSet<string> _linkedNames = [];

    public WorkingFolder(string location, string workerFolder)
    {
        Location = location;
        _workerFolder = workerFolder;
    }

    public string Location { get; }

    /// <summary>Makes the folder and its links.</summary>
    /// <returns>Null, or the reason why the worker's files are not all linked.</returns>
    public string? Create()
    {
        Directory.CreateDirectory(Location);
        try
        {
            foreach (var entry in new DirectoryInfo(_workerFolder).EnumerateFileSystemInfos())
            {
                if (!WrittenByBootPrograms.Contains(entry.Name))
                {
                    Link(entry);
                }
            }

            return null;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            return e.Message;
        }
    }

    /// <summary>Lists what the job's own code has written here, by a relative path.</summary>
    public List<FileSystemInfo> NewEntries()
    {
        if (!Directory.Exists(Location))
        {
            return [];
        }

        return [.. new DirectoryInfo(Location).EnumerateFileSystemInfos().Where(IsNew)];
    }

    /// <summary>Moves entries to a new folder in the worker's, which outlasts the harness.</summary>
    /// <returns>That folder.</returns>
    public string Keep(IEnumerable<FileSystemInfo> entries, string name)
    {
        var kept = Path.Combine(_workerFolder, name);
        Folders.CreatePrivate(kept);
        foreach (var entry in entries)
        {
            Move(entry, kept);
        }

        return kept;
    }

    /// <summary>Moves file by file, because Directory.Move cannot cross file systems and File.Move would follow a link.</summary>
    private static void Move(FileSystemInfo entry, string folder)
    {
        var destination = Path.Combine(folder, entry.Name);
        if (entry.LinkTarget is { } target)
        {
            File.CreateSymbolicLink(destination, target);
        }
        else if (entry is DirectoryInfo directory)
        {
            Directory.CreateDirectory(destination);
            foreach (var child in directory.GetFileSystemInfos())
            {
                Move(child, destination);
            }
        }
        else if (((FileInfo)entry).Length == 0)
        {
            // A named pipe looks like an empty file, and copying one would wait for ever.
            File.WriteAllBytes(destination, []);
        }
        else
        {
            File.Move(entry.FullName, destination);
        }
    }

    private void Link(FileSystemInfo entry)
    {
        var link = Path.Combine(Location, entry.Name);
        if (entry is DirectoryInfo)
        {
            Directory.CreateSymbolicLink(link, entry.FullName);
        }
        else
        {
            File.CreateSymbolicLink(link, entry.FullName);
        }

        _linkedNames.Add(entry.Name);
    }

    private bool IsNew(FileSystemInfo entry)
    {
        // TypeScript's boot program runs npm install here, and Python caches the modules that it imports from here.
        if (WrittenByBootPrograms.Contains(entry.Name) || entry.Name is "node_modules" or "__pycache__")
        {
            return false;
        }

        // A file that was renamed onto one of the links has replaced that link, so its name alone does not show that it is old.
        return entry.LinkTarget is null || !_linkedNames.Contains(entry.Name);
    }
}
