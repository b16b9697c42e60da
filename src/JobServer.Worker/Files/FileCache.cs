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
    /// <summary>By the time that a name is forgotten, the store has deleted its file, so that cannot be fetched either.</summary>
    private const int MaxDeadNames = 10_000;

    private readonly ConcurrentDictionary<string, CachedFile> _byName = new();

    // This guards the two fields below it, which hold the same names.
    private readonly Lock _deadLock = new();
    private readonly HashSet<string> _deadNames = [];
    private readonly Queue<string> _deadNamesByAge = new();

    /// <param name="fetch">Takes a file's name and a local path, and writes the file there.</param>
    /// <exception cref="FileNotFoundException">The file is dead, so the caller is an attempt that does not count.</exception>
    public DataFile Get(string name, Action<string, string> fetch)
    {
        // Each file has its own lock, so tasks that want the same one wait for a single fetch, and others do not wait.
        var cached = _byName.GetOrAdd(name, _ => new CachedFile());
        lock (cached)
        {
            if (cached.File is null)
            {
                ThrowIfDead(name, cached);
                cached.File = Fetch(name, fetch);
                cached.Copies.Enqueue(cached.File);
                ThrowIfDead(name, cached);
            }

            return cached.File;
        }
    }

    /// <param name="file">What <see cref="Get"/> returned for the range's file.</param>
    public SortedRun OpenRun(DataFile file, FileRange range) => runCache.Open(file, range.Offset, range.Length);

    /// <summary>Takes over a file that a task wrote here, with the sorted runs in it.</summary>
    public void Add(string name, DataFile file, IEnumerable<SortedRun> runs)
    {
        var cached = new CachedFile { File = file };
        cached.Copies.Enqueue(file);
        _byName[name] = cached;
        foreach (var run in runs)
        {
            runCache.Add(run);
        }
    }

    /// <summary>Has the next <see cref="Get"/> fetch the file again, unless this copy has been replaced already.</summary>
    public void Distrust(string name, DataFile copy)
    {
        if (!_byName.TryGetValue(name, out var cached))
        {
            return;
        }

        lock (cached)
        {
            if (cached.File == copy)
            {
                cached.File = null;
            }
        }
    }

    /// <summary>
    /// Drops files that the coordinator has declared dead, and refuses to fetch them again. It declares that only once, so a copy that a
    /// late duplicate attempt fetched would stay for as long as the job runs.
    /// </summary>
    public void DropDead(IReadOnlyList<string> names)
    {
        lock (_deadLock)
        {
            foreach (var name in names)
            {
                if (_deadNames.Add(name))
                {
                    _deadNamesByAge.Enqueue(name);
                }
            }

            while (_deadNamesByAge.Count > MaxDeadNames)
            {
                _deadNames.Remove(_deadNamesByAge.Dequeue());
            }
        }

        Drop(names);
    }

    /// <summary>Deletes the local copies of files that no task will read again.</summary>
    public void Drop(IEnumerable<string> names)
    {
        foreach (var name in names)
        {
            if (_byName.TryRemove(name, out var cached))
            {
                DeleteCopies(cached);
            }
        }
    }

    public void Dispose() => Drop(_byName.Keys);

    private void DeleteCopies(CachedFile cached)
    {
        while (cached.Copies.TryDequeue(out var file))
        {
            runCache.Drop(file);
            file.Dispose();
        }
    }

    private void ThrowIfDead(string name, CachedFile cached)
    {
        lock (_deadLock)
        {
            if (!_deadNames.Contains(name))
            {
                return;
            }
        }

        _byName.TryRemove(name, out _);
        cached.File = null;
        DeleteCopies(cached);
        throw new FileNotFoundException($"The job no longer uses the file {name}, so this attempt has come too late to count.", name);
    }

    private DataFile Fetch(string name, Action<string, string> fetch)
    {
        var path = scratch.NewPath();
        try
        {
            fetch(name, path);
            return DataFile.Adopt(path);
        }
        catch
        {
            // A stream outlives many failed fetches, and their parts would fill the disk.
            File.Delete(path);
            throw;
        }
    }

    private sealed class CachedFile
    {
        /// <summary>Null until a fetch has succeeded.</summary>
        public DataFile? File { get; set; }

        /// <summary>That copy and any that it replaced, which running tasks may still be reading.</summary>
        public ConcurrentQueue<DataFile> Copies { get; } = new();
    }
}
