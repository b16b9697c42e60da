using System.Buffers.Binary;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Shuffle.Grouping;

/// <summary>Keyed elements in memory. They stay where they were copied, and only a hash and an index for each are sorted.</summary>
internal sealed class SortBuffer(GroupOrder groups, long watermark) : FragmentCursor
{
    private const int SlabBytes = 1 << 20;
    private const int FetchAhead = 12;

    /// <summary>An entry and two sort keys, in arrays that are half empty at worst.</summary>
    private const int BytesPerEntry = 2 * (24 + 16);

    private readonly bool _global = groups.Coder.Window.IsGlobal;
    private readonly List<byte[]> _slabs = [];
    private readonly ByteBuffer _entries = new();
    private readonly ByteBuffer _order = new();
    private int _slabUsed;
    private long _slabBytes;
    private int _total;
    private int _first;
    private int _next;
    private int _checkedUntil;
    private bool _uniform;
    private Comparison<ulong>? _byKey;

    public long Bytes => _slabBytes + ((long)_total * BytesPerEntry);

    public override ReadOnlySpan<byte> Key => KeyOf(At(_first));

    public override ReadOnlySpan<byte> Window => WindowOf(At(_first));

    private Span<ulong> Order => MemoryMarshal.Cast<byte, ulong>(_order.Span);

    /// <summary>Takes elements that are each in one window.</summary>
    public void Add(ReadOnlySpan<byte> elements)
    {
        if (_slabs.Count == 0 || elements.Length > _slabs[^1].Length - _slabUsed)
        {
            _slabs.Add(BufferPool.Rent(Math.Max(elements.Length, _slabs.Count == 0 ? SlabBytes / 16 : SlabBytes)));
            _slabBytes += _slabs[^1].Length;
            _slabUsed = 0;
        }

        elements.CopyTo(_slabs[^1].AsSpan(_slabUsed));
        foreach (var element in groups.Coder.In(elements))
        {
            var start = _slabUsed;
            _slabUsed += element.Bytes.Length;
            Append<Entry>(_entries) = new Entry(_slabs.Count - 1, start, start + element.PaneOffset, start + element.KeyOffset, start + element.ValueOffset, _slabUsed);
            Append<ulong>(_order) = ((ulong)groups.Hash(element) << 32) | (uint)_total;
            _total++;
        }
    }

    /// <summary>Sorts, and places the cursor before the first fragment.</summary>
    public void Sort()
    {
        using var spare = new ByteBuffer();
        RadixSort.ByUpperHalf(Order, MemoryMarshal.Cast<byte, ulong>(spare.Extend(_order.Length))).CopyTo(Order);
        _next = _checkedUntil = 0;
    }

    public override bool MoveNext()
    {
        _first = _next;
        if (_first == _total)
        {
            return false;
        }

        Hash = (uint)(Order[_first] >> 32);
        if (_first == _checkedUntil)
        {
            OrderEqualHashes();
        }

        var (bytes, earliest, latest) = (0, EventTime.Never, long.MinValue);
        do
        {
            ref readonly var entry = ref At(_next++);
            var timestamp = BinaryPrimitives.ReadInt64BigEndian(_slabs[entry.Slab].AsSpan(entry.Start)) ^ long.MinValue;
            earliest = timestamp >= watermark ? Math.Min(earliest, timestamp) : earliest;
            latest = Math.Max(latest, timestamp);
            bytes += entry.End - entry.Value;
        }
        while (_next < _checkedUntil && bytes < FragmentBytes && (_uniform || SameGroup(At(_first), At(_next))));
        (Count, ValueBytes, Earliest, Latest) = (_next - _first, bytes, earliest, latest);
        return true;
    }

    public override void CopyValues(ByteBuffer output)
    {
        var target = output.Extend(ValueBytes);
        for (var i = _first; i < _next; i++)
        {
            ref readonly var entry = ref At(i);
            var value = _slabs[entry.Slab].AsSpan(entry.Value, entry.End - entry.Value);
            value.CopyTo(target);
            target = target[value.Length..];
        }
    }

    /// <summary>Empties the buffer, which can then be filled again.</summary>
    protected override void Release()
    {
        _slabs.ForEach(BufferPool.Return);
        _slabs.Clear();
        _entries.Dispose();
        _order.Dispose();
        _slabBytes = _total = _next = _checkedUntil = 0;
    }

    private static ref T Append<T>(ByteBuffer items)
        where T : struct => ref MemoryMarshal.AsRef<T>(items.Extend(Unsafe.SizeOf<T>()));

    /// <summary>Sorted order jumps about in memory. So an entry is fetched well before its turn, and its bytes half way there.</summary>
    private void FetchAfter(int position)
    {
        if (position + (2 * FetchAhead) < _total)
        {
            Prefetch.Line(in At(position + (2 * FetchAhead)));
            ref readonly var entry = ref At(position + FetchAhead);
            var slab = _slabs[entry.Slab];
            Prefetch.Line(in slab[entry.Start]);
            Prefetch.Line(in slab[Math.Min(entry.Start + Prefetch.LineBytes, entry.End - 1)]);
            Prefetch.Line(in slab[entry.End - 1]);
        }
    }

    /// <summary>Entries with one hash are nearly always one group. If not, they are sorted by comparing.</summary>
    private void OrderEqualHashes()
    {
        _uniform = true;
        FetchAfter(_first);
        for (_checkedUntil = _first + 1; _checkedUntil < _total && (uint)(Order[_checkedUntil] >> 32) == Hash; _checkedUntil++)
        {
            FetchAfter(_checkedUntil);
            _uniform = _uniform && SameGroup(At(_first), At(_checkedUntil));
        }

        if (!_uniform)
        {
            Order[_first.._checkedUntil].Sort(_byKey ??= CompareEntries);
        }
    }

    private int CompareEntries(ulong x, ulong y)
    {
        ref readonly var a = ref EntryOf(x);
        ref readonly var b = ref EntryOf(y);
        var order = groups.Compare(KeyOf(a), WindowOf(a), KeyOf(b), WindowOf(b));
        return order != 0 ? order : x.CompareTo(y);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private ref readonly Entry EntryOf(ulong item) => ref MemoryMarshal.AsRef<Entry>(_entries.Span[((int)item * Unsafe.SizeOf<Entry>())..]);

    private ref readonly Entry At(int position) => ref EntryOf(Order[position]);

    private bool SameGroup(in Entry a, in Entry b) => KeyOf(a).SequenceEqual(KeyOf(b)) && (_global || WindowOf(a).SequenceEqual(WindowOf(b)));

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private ReadOnlySpan<byte> KeyOf(in Entry entry) => _slabs[entry.Slab].AsSpan(entry.Key, entry.Value - entry.Key);

    private ReadOnlySpan<byte> WindowOf(in Entry entry) => _slabs[entry.Slab].AsSpan((entry.Start + ElementCoder.WindowOffset)..entry.Pane);

    /// <summary>Offsets of an element's parts in its slab.</summary>
    private readonly record struct Entry(int Slab, int Start, int Pane, int Key, int Value, int End);
}
