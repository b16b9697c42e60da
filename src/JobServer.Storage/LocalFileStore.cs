using JobServer.Platform;

namespace JobServer.Storage;

/// <summary>A store in a local folder, which is made by the first upload. Any thread may call it.</summary>
/// <param name="durable">Whether an upload waits for the disk. That is needless for files that are removed when the job ends.</param>
public sealed class LocalFileStore(string folder, bool durable = true) : IFileStore
{
    private volatile bool _parentsSynced;

    public string Location { get; } = Path.GetFullPath(folder);

    /// <summary>Tests replace this to see what is synced, and when.</summary>
    internal Action<string> SyncFolder { get; init; } = DurableFolder.Sync;

    public void Upload(string localPath, string name)
    {
        Directory.CreateDirectory(Location);
        File.Copy(localPath, PathOf(name), overwrite: true);
        if (!durable)
        {
            return;
        }

        using var file = File.OpenHandle(PathOf(name), FileMode.Open, FileAccess.Write, FileShare.ReadWrite);
        RandomAccess.FlushToDisk(file);
        SyncFolder(Location);
        if (!_parentsSynced)
        {
            SyncParents();
            _parentsSynced = true;
        }
    }

    public void Download(string name, string localPath)
    {
        if (!File.Exists(PathOf(name)))
        {
            throw new FileNotFoundException($"{Location} has no file {name}.", name);
        }

        File.Copy(PathOf(name), localPath);
    }

    public void Delete(string name)
    {
        if (Directory.Exists(Location))
        {
            File.Delete(PathOf(name));
        }
    }

    public IReadOnlyDictionary<string, long> List()
    {
        var directory = new DirectoryInfo(Location);
        if (!directory.Exists)
        {
            return new Dictionary<string, long>();
        }

        return directory.EnumerateFiles().ToDictionary(file => file.Name, file => file.Length);
    }

    /// <summary>Names come from manifests and from other processes, so none may be able to lead out of the folder.</summary>
    private static bool IsValidName(string name) =>
        name.Length > 0 && name[0] != '.' && name.All(character => char.IsAsciiLetterOrDigit(character) || character is '.' or '-');

    /// <summary>
    /// A new folder survives a power cut only once its parent has been synced. Other code may have made the store's folder and some
    /// of those above it, so there is no telling which are new, and all are synced.
    /// </summary>
    private void SyncParents()
    {
        try
        {
            for (var parent = new DirectoryInfo(Location).Parent; parent is not null; parent = parent.Parent)
            {
                SyncFolder(parent.FullName);
            }
        }
        catch (UnauthorizedAccessException)
        {
            // The job can read every folder that it made. So this one was there before the job, as were all above it.
        }
    }

    private string PathOf(string name)
    {
        if (!IsValidName(name))
        {
            throw new IOException($"'{name}' is not the name of a file in a job's store.");
        }

        return Path.Combine(Location, name);
    }
}
