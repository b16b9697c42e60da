using JobServer.Platform;
using JobServer.Storage;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Reads and writes small files of a store, such as manifests, by way of the local files that a store wants. Any thread may call
/// it, and calls block.
/// </summary>
internal sealed class LocalCopies(IFileStore store, string workFolder)
{
    /// <summary>It is made only here, so that a call which has stalled cannot make it again after the job has removed it.</summary>
    private readonly string _folder = Directory.CreateDirectory(workFolder).FullName;

    /// <exception cref="FileNotFoundException">The store has no such file.</exception>
    public byte[] Download(string name)
    {
        var path = NewPath();
        try
        {
            store.Download(name, path);
            return File.ReadAllBytes(path);
        }
        finally
        {
            Folders.TryDelete(path);
        }
    }

    public void Upload(byte[] content, string name)
    {
        var path = NewPath();
        try
        {
            File.WriteAllBytes(path, content);
            store.Upload(path, name);
        }
        finally
        {
            Folders.TryDelete(path);
        }
    }

    private string NewPath() => Path.Combine(_folder, $"copy-{Guid.NewGuid():N}");
}
