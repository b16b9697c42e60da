using JobServer.Shuffle;
using JobServer.Storage.Tables;

namespace JobServer.Worker.Files;

/// <summary>
/// Keeps the indexes and filters of recently used sorted runs in memory, for all jobs in the process. Runs never change, so
/// nothing here goes stale. Any thread may call it.
/// </summary>
internal sealed class RunCache(long maxBytes)
{
    private readonly Lock _lock = new();

    /// <summary>The least recently used run is first.</summary>
    private readonly LinkedList<SortedRun> _byUse = [];

    /// <summary>The nodes of <see cref="_byUse"/>, by file and then by offset.</summary>
    private readonly Dictionary<DataFile, Dictionary<long, LinkedListNode<SortedRun>>> _byFile = [];

    private long _bytes;

    public SortedRun Open(DataFile file, long offset, long length)
    {
        lock (_lock)
        {
            if (_byFile.TryGetValue(file, out var byOffset) && byOffset.TryGetValue(offset, out var node))
            {
                _byUse.Remove(node);
                _byUse.AddLast(node);
                return node.Value;
            }
        }

        // The disk is read without the lock. If two tasks open the same run at once, the first copy is the one that is kept.
        var run = SortedRun.Open(file, offset, length);
        Add(run);
        return run;
    }

    public void Add(SortedRun run)
    {
        lock (_lock)
        {
            if (!_byFile.TryGetValue(run.File, out var byOffset))
            {
                byOffset = [];
                _byFile[run.File] = byOffset;
            }

            if (!byOffset.ContainsKey(run.Offset))
            {
                byOffset[run.Offset] = _byUse.AddLast(run);
                _bytes += run.MemoryBytes;
            }

            while (_bytes > maxBytes && _byUse.First is { } oldest)
            {
                _byFile[oldest.Value.File].Remove(oldest.Value.Offset);
                Unlink(oldest);
            }
        }
    }

    /// <summary>Forgets the runs of a file that is about to be deleted.</summary>
    public void Drop(DataFile file)
    {
        lock (_lock)
        {
            if (!_byFile.Remove(file, out var byOffset))
            {
                return;
            }

            foreach (var node in byOffset.Values)
            {
                Unlink(node);
            }
        }
    }

    private void Unlink(LinkedListNode<SortedRun> node)
    {
        _byUse.Remove(node);
        _bytes -= node.Value.MemoryBytes;
    }
}
