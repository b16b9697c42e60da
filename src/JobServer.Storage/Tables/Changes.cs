using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>
/// A table's newest entries. They lie end to end in one pooled buffer, and each is known by where it starts, so that the garbage
/// collector has nothing to trace. Spans are valid until the next change.
/// </summary>
internal sealed class Changes : IDisposable, IComparer<int>, IEqualityComparer<int>, IAlternateEqualityComparer<ReadOnlySpan<byte>, int>
{
    private const int Deleted = -1;

    /// <summary>Stands for the key that a scan starts from, which need not be an entry's.</summary>
    private const int Sought = -1;
    private const int BytesPerHashed = 32;
    private const int BytesPerOrdered = 48;
    private const int MaxSpareRoom = 2 << 10;

    private readonly ByteBuffer _bytes = new();
    private HashSet<int> _entries;

    /// <summary>Kept only once a scan has needed it.</summary>
    private SortedSet<int>? _ordered;
    private byte[] _sought = [];

    public Changes() => _entries = new(this);

    public int Count => _entries.Count;

    /// <summary>At worst, when the buffer and the hash set have just doubled. Values that were replaced still count.</summary>
    public long MemoryBytes => (2L * _bytes.Length) + ((long)Count * (_ordered is null ? BytesPerHashed : BytesPerHashed + BytesPerOrdered));

    /// <summary>About what the entries will take in a run.</summary>
    public long StoredBytes => _entries.Sum(entry => 2L + At(entry).KeyLength + Math.Max(0, At(entry).ValueLength));

    private static int HeaderBytes => Unsafe.SizeOf<Header>();

    private HashSet<int>.AlternateLookup<ReadOnlySpan<byte>> ByKey => _entries.GetAlternateLookup<ReadOnlySpan<byte>>();

    /// <param name="value">Null if the key was deleted.</param>
    public bool TryGet(ReadOnlySpan<byte> key, out byte[]? value)
    {
        var found = ByKey.TryGetValue(key, out var entry);
        value = found && At(entry).ValueLength != Deleted ? ValueOf(entry).ToArray() : null;
        return found;
    }

    public void Put(ReadOnlySpan<byte> key, ReadOnlySpan<byte> value)
    {
        var entry = FindOrAdd(key);
        var header = At(entry);
        if (value.Length > header.Room)
        {
            // A value that has grown once, as a bag's tail does, is likely to grow again.
            var room = value.Length + Math.Min(header.Room, MaxSpareRoom);
            (header.ValueStart, header.Room) = (_bytes.Length, room);
            _bytes.Extend(room);
        }

        At(entry) = header with { ValueLength = value.Length };
        value.CopyTo(ValueOf(entry));
    }

    /// <summary>Leaves an entry that hides older ones with this key.</summary>
    public void Hide(ReadOnlySpan<byte> key) => At(FindOrAdd(key)).ValueLength = Deleted;

    public void Remove(ReadOnlySpan<byte> key)
    {
        if (ByKey.TryGetValue(key, out var entry))
        {
            _entries.Remove(entry);
            _ordered?.Remove(entry);
        }
    }

    /// <summary>The entries whose keys are not less than this one.</summary>
    public EntryCursor From(ReadOnlySpan<byte> key)
    {
        _ordered ??= new SortedSet<int>(_entries, this);
        _sought = key.ToArray();
        if (Count == 0 || Compare(Sought, _ordered.Max) > 0)
        {
            return new Cursor(this, []);
        }

        // The cursor starts from an entry, since a scan within this one would seek another key.
        return new Cursor(this, _ordered.GetViewBetween(_ordered.GetViewBetween(Sought, _ordered.Max).Min, _ordered.Max));
    }

    /// <summary>All the entries, in order.</summary>
    public EntryCursor All()
    {
        if (_ordered is not null)
        {
            return new Cursor(this, _ordered);
        }

        int[] entries = [.. _entries];
        PrefixSort.Sort(entries, KeyOf);
        return new Cursor(this, entries);
    }

    /// <summary>Empties it, and leaves it usable.</summary>
    public void Dispose()
    {
        (_entries, _ordered) = (new(this), null);
        _bytes.Dispose();
    }

    public int Compare(int x, int y) => KeyOf(x).SequenceCompareTo(KeyOf(y));

    bool IEqualityComparer<int>.Equals(int x, int y) => x == y;

    int IEqualityComparer<int>.GetHashCode(int obj) => (int)KeyHash.Of(KeyOf(obj));

    bool IAlternateEqualityComparer<ReadOnlySpan<byte>, int>.Equals(ReadOnlySpan<byte> alternate, int other) => alternate.SequenceEqual(KeyOf(other));

    int IAlternateEqualityComparer<ReadOnlySpan<byte>, int>.GetHashCode(ReadOnlySpan<byte> alternate) => (int)KeyHash.Of(alternate);

    int IAlternateEqualityComparer<ReadOnlySpan<byte>, int>.Create(ReadOnlySpan<byte> alternate)
    {
        var entry = _bytes.Length;
        alternate.CopyTo(_bytes.Extend(HeaderBytes + alternate.Length)[HeaderBytes..]);
        At(entry) = new Header { KeyLength = alternate.Length };
        return entry;
    }

    private int FindOrAdd(ReadOnlySpan<byte> key)
    {
        var entry = _bytes.Length;
        if (ByKey.Add(key))
        {
            _ordered?.Add(entry);
        }
        else
        {
            ByKey.TryGetValue(key, out entry);
        }

        return entry;
    }

    private ref Header At(int entry) => ref MemoryMarshal.AsRef<Header>(_bytes.Span[entry..]);

    private ReadOnlySpan<byte> KeyOf(int entry) => entry == Sought ? _sought : _bytes.Span.Slice(entry + HeaderBytes, At(entry).KeyLength);

    private Span<byte> ValueOf(int entry) => _bytes.Span.Slice(At(entry).ValueStart, Math.Max(0, At(entry).ValueLength));

    /// <summary>Its key follows it.</summary>
    [StructLayout(LayoutKind.Sequential, Pack = 1)]
    private record struct Header(int KeyLength, int ValueStart, int ValueLength, int Room);

    private sealed class Cursor(Changes changes, IEnumerable<int> sorted) : EntryCursor
    {
        private readonly IEnumerator<int> _entries = sorted.GetEnumerator();
        private int _current;

        public override ReadOnlySpan<byte> Key => changes.KeyOf(_current);

        public override ReadOnlySpan<byte> Value => changes.ValueOf(_current);

        public override bool Deleted => changes.At(_current).ValueLength == Changes.Deleted;

        public override bool MoveNext()
        {
            var moved = _entries.MoveNext();
            _current = moved ? _entries.Current : default;
            return moved;
        }

        public override void Dispose()
        {
            _entries.Dispose();
            base.Dispose();
        }
    }
}
