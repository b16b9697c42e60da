using System.Collections.Concurrent;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Storage.Tables;

namespace JobServer.Worker.Files;

/// <summary>
/// How a task reads and writes files that outlive it. Reads go through the worker's cache, and otherwise to the job's store
/// or the engine's broadcasts. The cache owns the files that are opened here. Any thread may call it.
/// </summary>
internal sealed class TaskFiles(FileCache cache, ScratchSpace scratch, ITaskHost host)
{
    private readonly ConcurrentQueue<string> _uploaded = new();

    public ScratchSpace Scratch => scratch;

    /// <summary>The names of the files that <see cref="Upload"/> has given to the cache.</summary>
    public IReadOnlyList<string> Uploaded => [.. _uploaded];

    /// <summary>Creates a local file. The caller owns it, until it passes it to <see cref="Upload"/> and that succeeds.</summary>
    public DataFile Create() => DataFile.Create(scratch);

    /// <summary>Opens a file of the job's store.</summary>
    public DataFile Open(string name) => cache.Get(name, host.Store.Download);

    public SortedRun OpenStateRun(FileRange range) => cache.OpenRun(range, host.Store.Download);

    public SortedRun OpenSideInputRun(FileRange range) => cache.OpenRun(range, host.FetchBroadcast);

    /// <summary>Copies a file to the job's store, and gives it to the cache so that the next task here need not fetch it.</summary>
    /// <param name="runs">The sorted runs in the file, if it has any.</param>
    public void Upload(DataFile file, string name, IEnumerable<SortedRun> runs)
    {
        host.Store.Upload(file.Path, name);
        cache.Add(name, file, runs);
        _uploaded.Enqueue(name);
    }
}
