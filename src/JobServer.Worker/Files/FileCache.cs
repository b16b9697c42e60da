using System.Collections.Concurrent;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Storage.Tables;

namespace JobServer.Worker.Files;

/// <summary>Local copies of a job's immutable files, each fetched once.</summary>
internal sealed class FileCache(ScratchSpace scratch, RunCache runs) : IDisposable
{
    private readonly ConcurrentDictionary<string, Entry> _entries = new();

    /// <param name="fetch">Writes the named file to a local path.</param>
    public DataFile Get(string name, Action<string, string> fetch)
    {
        var entry = _entries.GetOrAdd(name, _ => new Entry());
        lock (entry)
        {
            if (entry.File is null)
            {
                var path = scratch.NewPath();
                fetch(name, path);
                entry.File = DataFile.Adopt(path);
            }

            return entry.File;
        }
    }

    public SortedRun OpenRun(FileRange range, Action<string, string> fetch) => runs.Open(Get(range.File, fetch), range.Offset, range.Length);

    /// <summary>Takes over a file that a task wrote here, with the runs in it, so that the next task need not fetch it.</summary>
    public void Keep(string name, DataFile file, IEnumerable<SortedRun> written)
    {
        _entries[name] = new Entry { File = file };
        foreach (var run in written)
        {
            runs.Add(run);
        }
    }

    public void Drop(IEnumerable<string> names)
    {
        foreach (var name in names)
        {
            if (_entries.TryRemove(name, out var entry) && entry.File is { } file)
            {
                runs.Drop(file);
                file.Dispose();
            }
        }
    }

    public void Dispose() => Drop(_entries.Keys);

    private sealed class Entry
    {
        public DataFile? File { get; set; }
    }
}
