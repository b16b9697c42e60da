using JobServer.Platform;

namespace JobServer.Storage;

/// <summary>A store in a local folder, which is made when first written.</summary>
/// <param name="durable">Whether an upload waits for the disk. Files that go when the job ends need not.</param>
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

    public IReadOnlyDictionary<string, long> List() =>
        Directory.Exists(Location) ? new DirectoryInfo(Location).EnumerateFiles().ToDictionary(file => file.Name, file => file.Length) : [];

    /// <summary>The folder, and any above it, may be new too. Others than this object make them, so it cannot know which are.</summary>
    private void SyncParents()
    {
        var parent = new DirectoryInfo(Location).Parent;
        try
        {
            for (; parent is not null; parent = parent.Parent)
            {
                SyncFolder(parent.FullName);
            }
        }
        catch (UnauthorizedAccessException)
        {
            // The job may read the folders that it made. One that it may not read was there before, as were all above that.
        }
    }

    private string PathOf(string name)
    {
        if (name.Length == 0 || name[0] == '.' || !name.All(c => char.IsAsciiLetterOrDigit(c) || c is '.' or '-'))
        {
            throw new IOException($"'{name}' is not the name of a file in a job's store.");
        }

        return Path.Combine(Location, name);
    }
}
