using System.Buffers.Binary;
using System.Runtime.InteropServices;
using JobServer.Model;

namespace JobServer.Shuffle.Keyed;

/// <summary>A sorted map of bytes: immutable runs, oldest first, under changes in memory. One key group's state is one table.</summary>
public sealed class Table
{
    private const int BytesPerChange = 120;
    private const int MostSpilledRuns = 12;

    private readonly TableSet? _owner;
    private readonly List<SortedRun> _runs;
    private readonly int _storedRuns;
    private Dictionary<byte[], byte[]?> _changes = new(BytesComparer.Instance);

    /// <summary>The keys of the changes, in order. Kept only once a scan has needed it.</summary>
    private SortedSet<byte[]>? _ordered;

    /// <summary>Makes a table that is only read, which threads may share.</summary>
    public Table(IEnumerable<SortedRun> runs)
        : this(runs, null)
    {
    }

    internal Table(IEnumerable<SortedRun> runs, TableSet? owner)
    {
        (_runs, _owner) = ([.. runs], owner);
        _storedRuns = _runs.Count;
    }

    public bool IsChanged => _changes.Count > 0 || _runs.Count > _storedRuns;

    public byte[]? Get(ReadOnlySpan<byte> key)
    {
        if (_changes.GetAlternateLookup<ReadOnlySpan<byte>>().TryGetValue(key, out var value) || _runs.Count == 0)
        {
            return value;
        }

        var hash = KeyHash.Of(key);
        for (var i = _runs.Count - 1; i >= 0 && !_runs[i].TryGet(key, hash, out value); i--)
        {
        }

        return value;
    }

    /// <summary>Keeps <paramref name="value"/>, which must not change afterwards.</summary>
    public void Put(ReadOnlySpan<byte> key, byte[] value) => Change(key, value);

    public void Delete(ReadOnlySpan<byte> key)
    {
        if (_runs.Count > 0)
        {
            Change(key, null);
        }
        else if (_changes.GetAlternateLookup<ReadOnlySpan<byte>>().Remove(key, out var stored, out var value))
        {
            _ordered?.Remove(stored);
            _owner!.Account(-(BytesPerChange + stored.Length + (value?.Length ?? 0L)));
        }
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
            _ordered ??= new SortedSet<byte[]>(_changes.Keys, BytesComparer.Instance);
            if (from.SequenceCompareTo(_ordered.Max) <= 0)
            {
                sources.Add(new MemoryCursor(_ordered.GetViewBetween(from.ToArray(), _ordered.Max).Select(key => KeyValuePair.Create(key, _changes[key]))));
            }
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
            Compact(_runs.Count, _runs.Count - _storedRuns < MostSpilledRuns ? _runs.Count : _storedRuns, file);
        }
    }

    private void Change(ReadOnlySpan<byte> key, byte[]? value)
    {
        ref var slot = ref CollectionsMarshal.GetValueRefOrAddDefault(_changes.GetAlternateLookup<ReadOnlySpan<byte>>(), key, out var known);
        long growth = (value?.Length ?? 0) - (slot?.Length ?? 0);
        slot = value;
        if (!known)
        {
            _ordered?.Add(key.ToArray());
            growth += BytesPerChange + key.Length;
        }

        _owner!.Account(growth);
    }

    /// <summary>Merges the changes, the runs from <paramref name="first"/>, and small runs back to <paramref name="earliest"/>.</summary>
    private void Compact(int first, int earliest, DataFile file)
    {
        var changes = SortedChanges();
        var bytes = changes.Sum(change => 2L + change.Key.Length + (change.Value?.Length ?? 0)) + _runs.Skip(first).Sum(run => run.Length) + 64;
        while (first > earliest && _runs[first - 1].Length <= 2 * bytes)
        {
            bytes += _runs[--first].Length;
        }

        var merged = _runs[first..];
        using var entries = new MergedCursor([.. merged.Select(run => run.From([])), new MemoryCursor(changes)]);
        var written = RunWriter.Write(entries, changes.Length + merged.Sum(run => run.Entries), keepDeletions: first > 0, file);
        _runs.RemoveRange(first, merged.Count);
        if (written is not null)
        {
            _runs.Add(written);
        }

        (_changes, _ordered) = (new(BytesComparer.Instance), null);
    }

    /// <summary>Sorts by eight bytes after the prefix that all keys share, which spares most comparisons a trip to the keys.</summary>
    private KeyValuePair<byte[], byte[]?>[] SortedChanges()
    {
        var changes = _changes.ToArray();
        var shared = changes.Length == 0 ? 0 : changes.Min(change => change.Key.AsSpan().CommonPrefixLength(changes[0].Key));
        var prefixes = new ulong[changes.Length];
        Span<byte> prefix = stackalloc byte[8];
        for (var i = 0; i < changes.Length; i++)
        {
            var rest = changes[i].Key.AsSpan(shared);
            prefix.Clear();
            rest[..Math.Min(8, rest.Length)].CopyTo(prefix);
            prefixes[i] = BinaryPrimitives.ReadUInt64BigEndian(prefix);
        }

        Array.Sort(prefixes, changes);
        for (int start = 0, end; start < changes.Length; start = end)
        {
            for (end = start + 1; end < changes.Length && prefixes[end] == prefixes[start]; end++)
            {
            }

            changes.AsSpan(start..end).Sort(static (a, b) => a.Key.AsSpan().SequenceCompareTo(b.Key));
        }

        return changes;
    }
}
