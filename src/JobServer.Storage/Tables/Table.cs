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
/// A save writes one run, into which it merges the earlier runs that <see cref="CompactionRules"/> picks. Those rules need to know how
/// much of the table is live. So each change counts the entry that it replaces, and each run records the total.
/// </para>
/// </remarks>
public sealed class Table
{
    /// <summary>Each run makes reads slower, so a spill that would exceed this many is merged with earlier ones, by size.</summary>
    private const int MaxUnmergedSpills = 12;
    private const int DeleteBatchSize = 1024;

    private readonly TableSet? _owner;
    private readonly Memtable _memtable;

    /// <summary>The runs that the table was opened with, and after them any that it has spilled to a temporary file.</summary>
    private readonly List<SortedRun> _runs;
    private readonly int _storedRunCount;

    /// <summary>The size of the memtable as it was last reported to the owner.</summary>
    private long _reportedBytes;

    /// <summary>Null until it is first needed, if the newest run does not record it.</summary>
    private TableSize? _size;

    /// <summary>The key that was last looked up in the runs. A change that follows a read need not read the page again.</summary>
    private byte[]? _lastReadKey;
    private int _lastReadValueLength;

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
        _size = _runs.Count == 0 ? default(TableSize) : _runs[^1].TableSize;
    }

    public bool IsChanged => _memtable.Count > 0 || SpilledRunCount > 0;

    private int SpilledRunCount => _runs.Count - _storedRunCount;

    private TableSize Size => _size ??= Measure();

    /// <returns>A copy of the value, or null if the table has none for this key.</returns>
    public byte[]? Get(ReadOnlySpan<byte> key)
    {
        if (_memtable.TryGet(key, out var value))
        {
            return value;
        }

        using var entry = RunStack.Find(_runs, key);
        value = entry is { IsTombstone: false } ? entry.Value.ToArray() : null;
        if (_owner is not null && _runs.Count > 0)
        {
            _lastReadKey = key.ToArray();
            _lastReadValueLength = value?.Length ?? Memtable.NoEntry;
        }

        return value;
    }

    public void Put(ReadOnlySpan<byte> key, ReadOnlySpan<byte> value)
    {
        var sizeBefore = Size;
        var oldLength = _memtable.Put(key, value);
        _size = WithoutOldValue(sizeBefore, key, oldLength).With(key.Length, value.Length);
        ReportMemory();
    }

    public void Delete(ReadOnlySpan<byte> key)
    {
        var sizeBefore = Size;
        var oldLength = RecordDeletion(key);
        _size = WithoutOldValue(sizeBefore, key, oldLength);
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
        var batch = new List<(byte[] Key, int ValueLength)>();
        while (true)
        {
            Scan(from, prefix.Length, (key, value) =>
            {
                batch.Add((key.ToArray(), value.Length));
                return batch.Count < DeleteBatchSize;
            });
            foreach (var (key, valueLength) in batch)
            {
                _size = Size.Without(key.Length, valueLength);
                RecordDeletion(key);
                ReportMemory();
            }

            if (batch.Count < DeleteBatchSize)
            {
                return;
            }

            from = batch[^1].Key;
            batch.Clear();
        }
    }

    /// <summary>Appends all the changes to a file, as at most one run. Call it once, when the task has finished with the table.</summary>
    /// <returns>The table's new version. Each run in it is either in <paramref name="file"/>, or one that it was opened with.</returns>
    public IReadOnlyList<SortedRun> Save(DataFile file)
    {
        var changedBytes = _memtable.StoredBytes;
        if (Size.Entries == 0)
        {
            // A merge would read all the garbage, only to write nothing.
            _runs.Clear();
            _memtable.Dispose();
        }
        else if (CompactionRules.IsMostlyGarbage(_runs, changedBytes, Size))
        {
            Compact(first: 0, file);
        }
        else if (IsChanged)
        {
            // Spilled runs are in a temporary file, so they are all merged, whatever their size.
            var firstToMerge = CompactionRules.ExtendMergeBySize(_runs, changedBytes, first: _storedRunCount, minFirst: 0);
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
                firstToMerge = CompactionRules.ExtendMergeBySize(_runs, _memtable.StoredBytes, firstToMerge, minFirst: _storedRunCount);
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

    /// <returns>What the memtable had for the key, as <see cref="Memtable.Put"/> gives it.</returns>
    private int RecordDeletion(ReadOnlySpan<byte> key) => _runs.Count > 0 ? _memtable.PutTombstone(key) : _memtable.Remove(key);

    /// <param name="lengthInMemtable">What the memtable had for the key, as <see cref="Memtable.Put"/> gives it.</param>
    private TableSize WithoutOldValue(TableSize size, ReadOnlySpan<byte> key, int lengthInMemtable)
    {
        var length = lengthInMemtable == Memtable.NoEntry ? LengthInRuns(key) : lengthInMemtable;
        return length < 0 ? size : size.Without(key.Length, length);
    }

    /// <returns>A negative number if the runs have no value for the key.</returns>
    private int LengthInRuns(ReadOnlySpan<byte> key)
    {
        if (_lastReadKey is not null && key.SequenceEqual(_lastReadKey))
        {
            return _lastReadValueLength;
        }

        using var entry = RunStack.Find(_runs, key);
        return entry is { IsTombstone: false } ? entry.Value.Length : Memtable.NoEntry;
    }

    private TableSize Measure()
    {
        var size = default(TableSize);
        Scan([], prefixLength: 0, (key, value) =>
        {
            size = size.With(key.Length, value.Length);
            return true;
        });
        return size;
    }

    /// <summary>Replaces the memtable, and the runs from <paramref name="first"/> onward, with one run at the end of a file.</summary>
    private void Compact(int first, DataFile file)
    {
        var merged = _runs[first..];
        var beneath = _runs[..first];

        // Each entry that is written either is live or hides one beneath, which after many deletions is far fewer than are merged.
        var mergedEntries = _memtable.Count + merged.Sum(run => run.EntryCount);
        var maxEntries = Math.Min(mergedEntries, Size.Entries + beneath.Sum(run => run.EntryCount));
        using var entries = MergeWithMemtable(merged);
        var written = RunWriter.Write(entries, maxEntries, beneath, Size, file);
        _runs.RemoveRange(first, merged.Count);
        if (written is not null)
        {
            _runs.Add(written);
        }

        _lastReadKey = null;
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
