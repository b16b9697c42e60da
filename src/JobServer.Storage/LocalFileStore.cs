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

    /// <remarks>
    /// This and the methods below never ask whether a path exists. .NET answers no if the question fails, as it may on NFS, and a
    /// job that took a failing folder for an empty one would start afresh.
    /// </remarks>
    public void Download(string name, string localPath)
    {
        try
        {
            File.Copy(PathOf(name), localPath);
        }
        catch (Exception e) when (e is FileNotFoundException or DirectoryNotFoundException)
        {
            throw new FileNotFoundException($"{Location} has no file {name}.", name, e);
        }
        catch (IOException)
        {
            Folders.TryDelete(localPath);
            throw;
        }
    }

    public void Delete(string name)
    {
        try
        {
            File.Delete(PathOf(name));
        }
        catch (DirectoryNotFoundException)
        {
            // The folder does not exist until the first upload.
        }
    }

    public IReadOnlyDictionary<string, long> List()
    {
        var lengths = new Dictionary<string, long>();
        try
        {
            foreach (var file in new DirectoryInfo(Location).EnumerateFiles())
            {
                if (LengthOf(file) is { } length)
                {
                    lengths[file.Name] = length;
                }
            }
        }
        catch (DirectoryNotFoundException)
        {
            // The folder does not exist until the first upload.
        }

        return lengths;
    }

    /// <returns>Null if the file has been deleted since the listing began.</returns>
    private static long? LengthOf(FileInfo file)
    {
        try
        {
            return file.Length;
        }
        catch (FileNotFoundException)
        {
            return null;
        }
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
            throw new NonRetryableStoreException($"'{name}' is not the name of a file in a job's store.");
        }

        return Path.Combine(Location, name);
    }
}
