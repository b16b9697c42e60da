using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>A sorted map of bytes: immutable runs, oldest first, under changes in memory. One key group's state is one table.</summary>
public sealed class Table
{
    private const int MaxSpilledRuns = 12;

    private readonly TableSet? _owner;
    private readonly List<SortedRun> _runs;
    private readonly int _storedRuns;
    private readonly Changes _changes;
    private long _accounted;

    /// <summary>Makes a table that is only read, which threads may share.</summary>
    public Table(IEnumerable<SortedRun> runs)
        : this(runs, new Changes(), null)
    {
    }

    internal Table(IEnumerable<SortedRun> runs, Changes changes, TableSet? owner)
    {
        (_runs, _changes, _owner) = ([.. runs], changes, owner);
        _storedRuns = _runs.Count;
    }

    public bool IsChanged => _changes.Count > 0 || _runs.Count > _storedRuns;

    public byte[]? Get(ReadOnlySpan<byte> key)
    {
        if (_changes.TryGet(key, out var value) || _runs.Count == 0)
        {
            return value;
        }

        var hash = KeyHash.Of(key);
        for (var i = _runs.Count - 1; i >= 0 && !_runs[i].TryGet(key, hash, out value); i--)
        {
        }

        return value;
    }

    public void Put(ReadOnlySpan<byte> key, ReadOnlySpan<byte> value)
    {
        _changes.Put(key, value);
        Account();
    }

    public void Delete(ReadOnlySpan<byte> key)
    {
        if (_runs.Count > 0)
        {
            _changes.Hide(key);
        }
        else
        {
            _changes.Remove(key);
        }

        Account();
    }

    /// <summary>Shows entries from a key onward to <paramref name="visit"/>, which must not change the table, until it returns false.</summary>
    /// <param name="prefixLength">How much of <paramref name="from"/> the keys must start with.</param>
    public void Scan(ReadOnlySpan<byte> from, int prefixLength, Func<ReadOnlySpan<byte>, ReadOnlySpan<byte>, bool> visit)
    {
        var sources = new List<EntryCursor>(_runs.Count + 1);
        foreach (var run in _runs)
        {
            sources.Add(run.From(from));
        }

        if (_changes.Count > 0)
        {
            sources.Add(_changes.From(from));
        }

        using var entries = new MergedCursor(sources);
        while (entries.MoveNext() && entries.Key.StartsWith(from[..prefixLength]) && (entries.Deleted || visit(entries.Key, entries.Value)))
        {
        }
    }

    public void DeleteAll(ReadOnlySpan<byte> prefix)
    {
        const int Batch = 1024;
        var keys = new List<byte[]>();
        do
        {
            var from = keys.Count == 0 ? prefix : keys[^1];
            keys.Clear();
            Scan(from, prefix.Length, (key, _) =>
            {
                keys.Add(key.ToArray());
                return keys.Count < Batch;
            });
            keys.ForEach(key => Delete(key));
        }
        while (keys.Count == Batch);
    }

    /// <summary>
    /// Writes the changes as one run, and returns the runs that now make up the table. An older run is folded in when it is no more
    /// than twice the size of what follows it, so there are few runs, and an entry is rewritten few times.
    /// </summary>
    public IReadOnlyList<SortedRun> Save(DataFile file)
    {
        if (IsChanged)
        {
            Compact(_storedRuns, 0, file);
        }

        return _runs;
    }

    internal void Spill(DataFile file)
    {
        if (_changes.Count > 0)
        {
            Compact(_runs.Count, _runs.Count - _storedRuns < MaxSpilledRuns ? _runs.Count : _storedRuns, file);
        }

        _changes.Dispose();
        _accounted = 0;
    }

    private void Account()
    {
        var growth = _changes.MemoryBytes - _accounted;
        _accounted += growth;
        _owner!.Account(growth);
    }

    /// <summary>Merges the changes, the runs from <paramref name="first"/>, and small runs back to <paramref name="earliest"/>.</summary>
    private void Compact(int first, int earliest, DataFile file)
    {
        var bytes = _changes.StoredBytes + _runs.Skip(first).Sum(run => run.Length) + 64;
        while (first > earliest && _runs[first - 1].Length <= 2 * bytes)
        {
            bytes += _runs[--first].Length;
        }

        var merged = _runs[first..];
        using var entries = merged.Count == 0 ? _changes.All() : new MergedCursor([.. merged.Select(run => run.From([])), _changes.All()]);
        var written = RunWriter.Write(entries, _changes.Count + merged.Sum(run => run.Entries), keepDeletions: first > 0, file);
        _runs.RemoveRange(first, merged.Count);
        if (written is not null)
        {
            _runs.Add(written);
        }

        _changes.Dispose();
    }
}
