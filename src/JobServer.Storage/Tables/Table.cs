using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>
/// A sorted map from bytes to bytes, built as a log-structured merge tree. Each key group's state is one table, and so is each side
/// input. A table that can be changed belongs to one task, and is not thread-safe.
/// </summary>
/// <remarks>
/// <para>
/// Changes go to a <see cref="Memtable"/>. Beneath it is a list of immutable <see cref="SortedRun"/>s, oldest first. A read takes the
/// newest entry for its key, and a deletion is a tombstone that hides older entries.
/// </para>
/// <para>
/// A version of a table is just its list of runs. <see cref="Save"/> returns a new list, and changes none of the runs in the old one.
/// So a task that is tried again starts from the same version as the attempt that failed, and a checkpoint only has to name file
/// ranges, in any kind of store. That, with no native library needed on executors, is why this is not RocksDB or SQLite.
/// </para>
/// <para>
/// Compaction is by size. A save writes one run, into which it merges each earlier run that is at most twice as large as all that has
/// been merged so far. For example, saving 1 MB of changes over runs of 100, 5 and 2 MB takes in the 2, then the 5, and leaves runs of
/// 100 and 8 MB. Sizes therefore fall geometrically, so there are few runs and an entry is rewritten few times. Tombstones, and the
/// entries that they hide in the oldest run, are dropped only by a merge that reaches that run.
/// </para>
/// </remarks>
public sealed class Table
{
    /// <summary>Each run makes reads slower, so a spill that would exceed this many is merged with earlier ones, by size.</summary>
    private const int MaxUnmergedSpills = 12;
    private const int MergeSizeRatio = 2;

    /// <summary>An allowance for the summary and footer of a new run, without which the smallest runs would never be merged.</summary>
    private const int RunOverheadBytes = 64;

    private const int DeleteBatchSize = 1024;

    private readonly TableSet? _owner;
    private readonly Memtable _memtable;

    /// <summary>The runs that the table was opened with, and after them any that it has spilled to a temporary file.</summary>
    private readonly List<SortedRun> _runs;
    private readonly int _storedRunCount;

    /// <summary>The size of the memtable as it was last reported to the owner.</summary>
    private long _reportedBytes;

    /// <summary>Makes a table that is only read, which threads may share. <see cref="TableSet.Open"/> makes one to change.</summary>
    public Table(IEnumerable<SortedRun> runs)
        : this(runs, new Memtable(), owner: null)
    {
    }

    internal Table(IEnumerable<SortedRun> runs, Memtable memtable, TableSet? owner)
    {
        _runs = [.. runs];
        _storedRunCount = _runs.Count;
        _memtable = memtable;
        _owner = owner;
    }

    public bool IsChanged => _memtable.Count > 0 || SpilledRunCount > 0;

    private int SpilledRunCount => _runs.Count - _storedRunCount;

    /// <returns>A copy of the value, or null if the table has none for this key.</returns>
    public byte[]? Get(ReadOnlySpan<byte> key)
    {
        if (_memtable.TryGet(key, out var value))
        {
            return value;
        }

        if (_runs.Count == 0)
        {
            return null;
        }

        var hash = KeyHash.Of(key);
        for (var i = _runs.Count - 1; i >= 0; i--)
        {
            if (_runs[i].TryGet(key, hash, out value))
            {
                return value;
            }
        }

        return null;
    }

    public void Put(ReadOnlySpan<byte> key, ReadOnlySpan<byte> value)
    {
        _memtable.Put(key, value);
        ReportMemory();
    }

    public void Delete(ReadOnlySpan<byte> key)
    {
        if (_runs.Count > 0)
        {
            _memtable.PutTombstone(key);
        }
        else
        {
            _memtable.Remove(key);
        }

        ReportMemory();
    }

    /// <summary>Visits entries in order, starting at the first whose key is not less than <paramref name="from"/>.</summary>
    /// <param name="prefixLength">How much of <paramref name="from"/> the keys must start with.</param>
    /// <param name="visit">
    /// Takes a key and a value, and returns whether to go on. It must not change this table, nor another of the same set, which could
    /// make this one spill.
    /// </param>
    public void Scan(ReadOnlySpan<byte> from, int prefixLength, Func<ReadOnlySpan<byte>, ReadOnlySpan<byte>, bool> visit)
    {
        var sources = new List<EntryCursor>(_runs.Count + 1);
        foreach (var run in _runs)
        {
            sources.Add(run.From(from));
        }

        // Seeking changes a memtable, so an empty one is left alone. That is what lets threads share a table that is only read.
        if (_memtable.Count > 0)
        {
            sources.Add(_memtable.From(from));
        }

        var prefix = from[..prefixLength];
        using var entries = new MergedCursor(sources);
        while (entries.MoveNext())
        {
            if (!entries.Key.StartsWith(prefix))
            {
                return;
            }

            if (entries.IsTombstone)
            {
                continue;
            }

            var wantsMore = visit(entries.Key, entries.Value);
            if (!wantsMore)
            {
                return;
            }
        }
    }

    /// <summary>Deletes every key that starts with a prefix.</summary>
    public void DeleteAll(ReadOnlySpan<byte> prefix)
    {
        // Nothing can be deleted during a scan, and all the keys might not fit in memory, so the two alternate.
        var from = prefix;
        var batch = new List<byte[]>();
        while (true)
        {
            Scan(from, prefix.Length, (key, _) =>
            {
                batch.Add(key.ToArray());
                return batch.Count < DeleteBatchSize;
            });
            foreach (var key in batch)
            {
                Delete(key);
            }

            if (batch.Count < DeleteBatchSize)
            {
                return;
            }

            from = batch[^1];
            batch.Clear();
        }
    }

    /// <summary>Appends all the changes to a file, as at most one run. Call it once, when the task has finished with the table.</summary>
    /// <returns>The table's new version. Each run in it is either in <paramref name="file"/>, or one that it was opened with.</returns>
    public IReadOnlyList<SortedRun> Save(DataFile file)
    {
        if (IsChanged)
        {
            // Spilled runs are in a temporary file, so they are all merged, whatever their size.
            var firstToMerge = ExtendMergeBySize(first: _storedRunCount, minFirst: 0);
            Compact(firstToMerge, file);
        }

        return _runs;
    }

    /// <summary>Frees the memtable by writing it to a temporary file. Stored runs are left alone until the table is saved.</summary>
    internal void Spill(DataFile file)
    {
        if (_memtable.Count > 0)
        {
            var firstToMerge = _runs.Count;
            if (SpilledRunCount >= MaxUnmergedSpills)
            {
                firstToMerge = ExtendMergeBySize(firstToMerge, minFirst: _storedRunCount);
            }

            Compact(firstToMerge, file);
        }

        _memtable.Dispose();
        _reportedBytes = 0;
    }

    /// <summary>Tells the owner how much the memtable has grown. The owner may then spill this table.</summary>
    private void ReportMemory()
    {
        var growth = _memtable.MemoryBytes - _reportedBytes;
        _reportedBytes += growth;
        _owner!.AddUsedMemory(growth);
    }

    /// <summary>Given the first run that must be merged, returns the first that should be, by the rule of compaction.</summary>
    /// <param name="minFirst">Runs before this one are never merged.</param>
    private int ExtendMergeBySize(int first, int minFirst)
    {
        var mergedBytes = RunOverheadBytes + _memtable.StoredBytes + _runs.Skip(first).Sum(run => run.Length);
        while (first > minFirst && _runs[first - 1].Length <= MergeSizeRatio * mergedBytes)
        {
            first--;
            mergedBytes += _runs[first].Length;
        }

        return first;
    }

    /// <summary>Replaces the memtable, and the runs from <paramref name="first"/> onward, with one run at the end of a file.</summary>
    private void Compact(int first, DataFile file)
    {
        var merged = _runs[first..];
        var maxEntries = _memtable.Count + merged.Sum(run => run.EntryCount);
        using var entries = MergeWithMemtable(merged);
        var written = RunWriter.Write(entries, maxEntries, keepTombstones: first > 0, file);
        _runs.RemoveRange(first, merged.Count);
        if (written is not null)
        {
            _runs.Add(written);
        }

        _memtable.Dispose();
    }

    private EntryCursor MergeWithMemtable(List<SortedRun> runs)
    {
        if (runs.Count == 0)
        {
            return _memtable.All();
        }

        List<EntryCursor> sources = [.. runs.Select(run => run.From([]))];
        sources.Add(_memtable.All());
        return new MergedCursor(sources);
    }
}
