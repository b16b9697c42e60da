using System.Collections.Concurrent;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Storage.Tables;

namespace JobServer.Worker.Files;

/// <summary>
/// One worker's local copies of a job's files. Those never change, so each is fetched once and kept until the coordinator
/// declares it dead. Any thread may call it.
/// </summary>
internal sealed class FileCache(ScratchSpace scratch, RunCache runCache) : IDisposable
{
    private readonly ConcurrentDictionary<string, CachedFile> _byName = new();

    /// <param name="fetch">Takes a file's name and a local path, and writes the file there.</param>
    public DataFile Get(string name, Action<string, string> fetch)
    {
        // Each file has its own lock, so tasks that want the same one wait for a single fetch, and others do not wait.
        var cached = _byName.GetOrAdd(name, _ => new CachedFile());
        lock (cached)
        {
            if (cached.File is null)
            {
                var path = scratch.NewPath();
                fetch(name, path);
                cached.File = DataFile.Adopt(path);
            }

            return cached.File;
        }
    }

    public SortedRun OpenRun(FileRange range, Action<string, string> fetch)
    {
        var file = Get(range.File, fetch);
        return runCache.Open(file, range.Offset, range.Length);
    }

    /// <summary>Takes over a file that a task wrote here, with the sorted runs in it.</summary>
    public void Add(string name, DataFile file, IEnumerable<SortedRun> runs)
    {
        _byName[name] = new CachedFile { File = file };
        foreach (var run in runs)
        {
            runCache.Add(run);
        }
    }

    /// <summary>Deletes the local copies of files that no task will read again.</summary>
    public void Drop(IEnumerable<string> names)
    {
        foreach (var name in names)
        {
            if (_byName.TryRemove(name, out var cached) && cached.File is { } file)
            {
                runCache.Drop(file);
                file.Dispose();
            }
        }
    }

    public void Dispose() => Drop(_byName.Keys);

    private sealed class CachedFile
    {
        /// <summary>Null until a fetch has succeeded.</summary>
        public DataFile? File { get; set; }
    }
}
