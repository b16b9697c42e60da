using JobServer.Shuffle;
using JobServer.Storage.Tables;

namespace JobServer.Worker.Files;

/// <summary>Keeps the summaries of recently used runs in memory. Runs never change, so nothing here goes stale.</summary>
internal sealed class RunCache(long limit)
{
    private readonly Dictionary<DataFile, Dictionary<long, LinkedListNode<SortedRun>>> _byFile = [];
    private readonly LinkedList<SortedRun> _byUse = [];
    private readonly Lock _lock = new();
    private long _bytes;

    public SortedRun Open(DataFile file, long offset, long length)
    {
        lock (_lock)
        {
            if (_byFile.GetValueOrDefault(file)?.GetValueOrDefault(offset) is { } node)
            {
                _byUse.Remove(node);
                _byUse.AddLast(node);
                return node.Value;
            }
        }

        var run = SortedRun.Open(file, offset, length);
        Add(run);
        return run;
    }

    public void Add(SortedRun run)
    {
        lock (_lock)
        {
            if (!_byFile.TryGetValue(run.File, out var runs))
            {
                _byFile[run.File] = runs = [];
            }

            if (!runs.ContainsKey(run.Offset))
            {
                runs[run.Offset] = _byUse.AddLast(run);
                _bytes += run.MemoryBytes;
            }

            while (_bytes > limit && _byUse.First is { } oldest)
            {
                Remove(oldest);
            }
        }
    }

    public void Drop(DataFile file)
    {
        lock (_lock)
        {
            foreach (var node in _byFile.GetValueOrDefault(file)?.Values.ToList() ?? [])
            {
                Remove(node);
            }

            _byFile.Remove(file);
        }
    }

    private void Remove(LinkedListNode<SortedRun> node)
    {
        _byUse.Remove(node);
        _byFile[node.Value.File].Remove(node.Value.Offset);
        _bytes -= node.Value.MemoryBytes;
    }
}
