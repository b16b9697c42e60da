using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>
/// The changes to a <see cref="Table"/> that have not been written to a run yet. Spans are valid until the next change.
/// </summary>
/// <remarks>
/// Keys and values lie in one pooled buffer, so the garbage collector has nothing to trace however many there are. An entry is an
/// <c>int</c>: the offset of a <see cref="Header"/>, which the key follows. The header says where the value is.
/// <para>
/// Most tasks only get and put, so entries are indexed by a hash set, and sorted once when they are written. A sorted set is kept as
/// well from the first scan onward. This class is the comparer of both sets, because only it can find an entry's key.
/// </para>
/// </remarks>
internal sealed class Memtable : IDisposable, IComparer<int>, IEqualityComparer<int>, IAlternateEqualityComparer<ReadOnlySpan<byte>, int>
{
    /// <summary>The value length of an entry that records a deletion.</summary>
    public const int Tombstone = -1;

    /// <summary>The value length of a key for which the memtable has no entry.</summary>
    public const int NoEntry = -2;

    /// <summary>A stand-in entry whose key is <see cref="_seekKey"/>, since a sorted set can be searched only for an entry.</summary>
    private const int SeekEntry = -1;

    // Estimates of the memory that each set takes for an entry.
    private const int HashSetBytesPerEntry = 32;
    private const int SortedSetBytesPerEntry = 48;

    /// <summary>In a run, an entry has two lengths, which usually take a byte each.</summary>
    private const long StoredBytesPerEntry = 2;
    private const int MaxSpareCapacity = 2 << 10;

    private readonly ByteBuffer _bytes = new();
    private HashSet<int> _entries;
    private SortedSet<int>? _sorted;
    private byte[] _seekKey = [];

    public Memtable() => _entries = new HashSet<int>(this);

    public int Count => _entries.Count;

    /// <summary>The memory taken at worst, when the buffer and the hash set have just doubled. Replaced values still count.</summary>
    public long MemoryBytes
    {
        get
        {
            var bytesPerEntry = _sorted is null ? HashSetBytesPerEntry : HashSetBytesPerEntry + SortedSetBytesPerEntry;
            return (2L * _bytes.Length) + ((long)Count * bytesPerEntry);
        }
    }

    /// <summary>An estimate of what the entries will take in a run.</summary>
    public long StoredBytes => _entries.Sum(entry => StoredBytesPerEntry + HeaderOf(entry).KeyLength + ValueOf(entry).Length);

    private static int HeaderBytes => Unsafe.SizeOf<Header>();

    private HashSet<int>.AlternateLookup<ReadOnlySpan<byte>> ByKey => _entries.GetAlternateLookup<ReadOnlySpan<byte>>();

    /// <param name="value">A copy of the value, or null if the entry is a tombstone.</param>
    /// <returns>Whether there is an entry for the key.</returns>
    public bool TryGet(ReadOnlySpan<byte> key, out byte[]? value)
    {
        value = null;
        if (!ByKey.TryGetValue(key, out var entry))
        {
            return false;
        }

        if (!IsTombstone(entry))
        {
            value = ValueOf(entry).ToArray();
        }

        return true;
    }

    /// <summary>Overwrites the old value if the new one fits, so a counter that is set again and again takes no more memory.</summary>
    /// <returns>The length of the old value, <see cref="Tombstone"/> or <see cref="NoEntry"/>.</returns>
    public int Put(ReadOnlySpan<byte> key, ReadOnlySpan<byte> value)
    {
        var entry = FindOrAdd(key);

        // The header is copied, because extending the buffer may move it.
        var header = HeaderOf(entry);
        var oldLength = header.ValueLength;
        if (value.Length > header.ValueCapacity)
        {
            // A value that has grown once, as a bag's tail does, is likely to grow again, so it gets room to spare.
            header.ValueCapacity = value.Length + Math.Min(header.ValueCapacity, MaxSpareCapacity);
            header.ValueStart = _bytes.Length;
            _bytes.Extend(header.ValueCapacity);
        }

        header.ValueLength = value.Length;
        HeaderOf(entry) = header;
        value.CopyTo(ValueOf(entry));
        return oldLength;
    }

    /// <summary>Records a deletion, which hides the key's entries in the table's runs.</summary>
    /// <returns>The same as <see cref="Put"/>.</returns>
    public int PutTombstone(ReadOnlySpan<byte> key)
    {
        var entry = FindOrAdd(key);
        var oldLength = HeaderOf(entry).ValueLength;
        HeaderOf(entry).ValueLength = Tombstone;
        return oldLength;
    }

    /// <summary>Forgets a key, and leaves no tombstone.</summary>
    /// <returns>The same as <see cref="Put"/>.</returns>
    public int Remove(ReadOnlySpan<byte> key)
    {
        if (!ByKey.TryGetValue(key, out var entry))
        {
            return NoEntry;
        }

        _entries.Remove(entry);
        _sorted?.Remove(entry);
        return HeaderOf(entry).ValueLength;
    }

    /// <summary>The entries whose keys are not less than this one, in order.</summary>
    public EntryCursor From(ReadOnlySpan<byte> key)
    {
        _sorted ??= new SortedSet<int>(_entries, this);
        _seekKey = key.ToArray();
        var last = _sorted.Max;
        if (Count == 0 || Compare(SeekEntry, last) > 0)
        {
            return new Cursor(this, []);
        }

        // The cursor's view must be bounded by real entries. A scan within this one would change the key of the stand-in.
        var first = _sorted.GetViewBetween(SeekEntry, last).Min;
        return new Cursor(this, _sorted.GetViewBetween(first, last));
    }

    /// <summary>All the entries, in order.</summary>
    public EntryCursor All()
    {
        if (_sorted is not null)
        {
            return new Cursor(this, _sorted);
        }

        int[] entries = [.. _entries];
        PrefixSort.Sort(entries, KeyOf);
        return new Cursor(this, entries);
    }

    /// <summary>Empties the memtable and frees its memory. It can still be used afterwards.</summary>
    public void Dispose()
    {
        _entries = new HashSet<int>(this);
        _sorted = null;
        _bytes.Dispose();
    }

    public int Compare(int x, int y) => KeyOf(x).SequenceCompareTo(KeyOf(y));

    bool IEqualityComparer<int>.Equals(int x, int y) => x == y;

    int IEqualityComparer<int>.GetHashCode(int obj) => (int)KeyHash.Of(KeyOf(obj));

    bool IAlternateEqualityComparer<ReadOnlySpan<byte>, int>.Equals(ReadOnlySpan<byte> alternate, int other) =>
        alternate.SequenceEqual(KeyOf(other));

    int IAlternateEqualityComparer<ReadOnlySpan<byte>, int>.GetHashCode(ReadOnlySpan<byte> alternate) => (int)KeyHash.Of(alternate);

    /// <summary>The hash set calls this when it adds a new key. It appends an entry to the buffer, whose value the caller sets.</summary>
    int IAlternateEqualityComparer<ReadOnlySpan<byte>, int>.Create(ReadOnlySpan<byte> alternate)
    {
        var entry = _bytes.Length;
        var added = _bytes.Extend(HeaderBytes + alternate.Length);
        alternate.CopyTo(added[HeaderBytes..]);
        HeaderOf(entry) = new Header { KeyLength = alternate.Length, ValueLength = NoEntry };
        return entry;
    }

    private int FindOrAdd(ReadOnlySpan<byte> key)
    {
        // The set does not return what it adds, but a new entry always starts at the end of the buffer.
        var newEntry = _bytes.Length;
        if (ByKey.Add(key))
        {
            _sorted?.Add(newEntry);
            return newEntry;
        }

        ByKey.TryGetValue(key, out var existing);
        return existing;
    }

    private ref Header HeaderOf(int entry) => ref MemoryMarshal.AsRef<Header>(_bytes.Span[entry..]);

    private bool IsTombstone(int entry) => HeaderOf(entry).ValueLength == Tombstone;

    private ReadOnlySpan<byte> KeyOf(int entry) =>
        entry == SeekEntry ? _seekKey : _bytes.Span.Slice(entry + HeaderBytes, HeaderOf(entry).KeyLength);

    private Span<byte> ValueOf(int entry)
    {
        ref var header = ref HeaderOf(entry);
        return header.ValueLength == Tombstone ? [] : _bytes.Span.Slice(header.ValueStart, header.ValueLength);
    }

    /// <summary>The start of an entry. Keys have any length, so it is not aligned.</summary>
    [StructLayout(LayoutKind.Sequential, Pack = 1)]
    private record struct Header(int KeyLength, int ValueStart, int ValueLength, int ValueCapacity);

    private sealed class Cursor(Memtable memtable, IEnumerable<int> sortedEntries) : EntryCursor
    {
        private readonly IEnumerator<int> _entries = sortedEntries.GetEnumerator();
        private int _current;

        public override ReadOnlySpan<byte> Key => memtable.KeyOf(_current);

        public override ReadOnlySpan<byte> Value => memtable.ValueOf(_current);

        public override bool IsTombstone => memtable.IsTombstone(_current);

        public override bool MoveNext()
        {
            if (!_entries.MoveNext())
            {
                return false;
            }

            _current = _entries.Current;
            return true;
        }

        public override void Dispose()
        {
            _entries.Dispose();
            base.Dispose();
        }
    }
}
