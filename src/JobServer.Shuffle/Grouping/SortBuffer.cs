using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Shuffle.Grouping;

/// <summary>
/// The elements that a <see cref="Grouper"/> has in memory. It is filled with <see cref="Add"/>, sorted once, and then read as a cursor.
/// Disposing empties it, after which it can be filled again.
/// </summary>
/// <remarks>
/// There is no object for an element, so the garbage collector has nothing to trace. All is in pooled arrays, at three levels:
/// <list type="bullet">
/// <item>Slabs hold the elements' bytes, which are copied in a block at a time and never move.</item>
/// <item>An <see cref="Entry"/> for each element says where its parts are, so that it is parsed only once.</item>
/// <item>
/// A sort key for each element has its group's hash in the upper half, and the index of its entry in the lower. Only these eight bytes
/// are sorted, and the index keeps a group's values in the order in which they came. A "position" is an index into the sort keys.
/// </item>
/// </list>
/// </remarks>
internal sealed class SortBuffer(GroupOrder order, long watermark) : FragmentCursor
{
    private const int SlabBytes = 1 << 20;

    /// <summary>The first slab is small, because many tasks of a streaming job have only a few elements.</summary>
    private const int FirstSlabBytes = 64 << 10;

    private const int HashShift = 32;
    private const int PrefetchDistance = 12;
    private const int EntryBytes = 6 * sizeof(int);

    /// <summary>An entry, a sort key and the sort's spare copy of that, in arrays that are half empty at worst.</summary>
    private const int OverheadPerElement = 2 * (EntryBytes + (2 * sizeof(ulong)));

    private readonly bool _inGlobalWindow = order.Coder.Window.IsGlobal;
    private readonly List<byte[]> _slabs = [];
    private readonly ByteBuffer _entries = new();
    private readonly ByteBuffer _sortKeys = new();
    private int _usedInLastSlab;
    private long _slabBytes;
    private int _elementCount;

    // The positions of the current fragment. Each end is exclusive.
    private int _fragmentStart;
    private int _fragmentEnd;

    // The end of the positions that have the current fragment's hash, and whether they all have one key and window.
    private int _sameHashEnd;
    private bool _hashHasOneGroup;

    /// <summary>The delegate for <see cref="CompareGroups"/>, kept so that it is allocated only once.</summary>
    private Comparison<ulong>? _compareGroups;

    /// <summary>The most memory that the elements take, also while they are being sorted.</summary>
    public long Bytes => _slabBytes + ((long)_elementCount * OverheadPerElement);

    public override ReadOnlySpan<byte> Key => KeyOf(EntryAt(_fragmentStart));

    public override ReadOnlySpan<byte> Window => WindowOf(EntryAt(_fragmentStart));

    private Span<ulong> SortKeys => MemoryMarshal.Cast<byte, ulong>(_sortKeys.Span);

    /// <summary>Takes whole elements, each in one window.</summary>
    public void Add(ReadOnlySpan<byte> elements)
    {
        if (_slabs.Count == 0 || elements.Length > _slabs[^1].Length - _usedInLastSlab)
        {
            AddSlab(elements.Length);
        }

        var slab = _slabs.Count - 1;
        elements.CopyTo(_slabs[slab].AsSpan(_usedInLastSlab));
        foreach (var element in order.Coder.In(elements))
        {
            var start = _usedInLastSlab;
            var end = start + element.Bytes.Length;
            AppendTo<Entry>(_entries) = new Entry(
                slab,
                start,
                PaneStart: start + element.PaneOffset,
                KeyStart: start + element.KeyOffset,
                ValueStart: start + element.ValueOffset,
                end);
            AppendTo<ulong>(_sortKeys) = ((ulong)order.Hash(element) << HashShift) | (uint)_elementCount;
            _usedInLastSlab = end;
            _elementCount++;
        }
    }

    /// <summary>Sorts by hash, and places the cursor before the first fragment. Groups that share a hash are separated later.</summary>
    public void Sort()
    {
        using var spareBytes = new ByteBuffer();
        var spare = MemoryMarshal.Cast<byte, ulong>(spareBytes.Extend(_sortKeys.Length));
        var sorted = RadixSort.ByUpperHalf(SortKeys, spare);
        sorted.CopyTo(SortKeys);
        _fragmentEnd = 0;
        _sameHashEnd = 0;
    }

    public override bool MoveNext()
    {
        _fragmentStart = _fragmentEnd;
        if (_fragmentStart == _elementCount)
        {
            return false;
        }

        var hash = HashAt(_fragmentStart);
        if (_fragmentStart == _sameHashEnd)
        {
            StartHash(hash);
        }

        var valueBytes = 0;
        var earliest = EventTime.Never;
        var latest = long.MinValue;
        do
        {
            ref readonly var entry = ref EntryAt(_fragmentEnd);
            var timestamp = TimestampCoder.Read(_slabs[entry.Slab].AsSpan(entry.Start));
            if (timestamp >= watermark)
            {
                earliest = Math.Min(earliest, timestamp);
            }

            latest = Math.Max(latest, timestamp);
            valueBytes += entry.End - entry.ValueStart;
            _fragmentEnd++;
        }
        while (valueBytes < TargetFragmentBytes && IsInCurrentGroup(_fragmentEnd));

        Summary = new FragmentSummary(hash, _fragmentEnd - _fragmentStart, valueBytes, earliest, latest);
        return true;
    }

    public override void CopyValues(ByteBuffer output)
    {
        var target = output.Extend(ValueBytes);
        for (var position = _fragmentStart; position < _fragmentEnd; position++)
        {
            ref readonly var entry = ref EntryAt(position);
            var value = _slabs[entry.Slab].AsSpan(entry.ValueStart, entry.End - entry.ValueStart);
            value.CopyTo(target);
            target = target[value.Length..];
        }
    }

    protected override void Release()
    {
        foreach (var slab in _slabs)
        {
            BufferPool.Return(slab);
        }

        _slabs.Clear();
        _entries.Dispose();
        _sortKeys.Dispose();
        _slabBytes = 0;
        _elementCount = 0;
        _fragmentEnd = 0;
        _sameHashEnd = 0;
    }

    /// <summary>Uses a byte buffer as a pooled list of structs: adds one, and returns it for the caller to set.</summary>
    private static ref T AppendTo<T>(ByteBuffer items)
        where T : struct => ref MemoryMarshal.AsRef<T>(items.Extend(Unsafe.SizeOf<T>()));

    private void AddSlab(int minBytes)
    {
        var usualBytes = _slabs.Count == 0 ? FirstSlabBytes : SlabBytes;
        var slab = BufferPool.Rent(Math.Max(minBytes, usualBytes));
        _slabs.Add(slab);
        _slabBytes += slab.Length;
        _usedInLastSlab = 0;
    }

    /// <summary>
    /// Finds the positions that have this hash. They are nearly always one group, which a single pass confirms. Only if hashes collide,
    /// or a key has several windows that may merge, do they need sorting by key and window.
    /// </summary>
    private void StartHash(uint hash)
    {
        var isOneGroup = true;
        PrefetchAhead(_fragmentStart);
        var end = _fragmentStart + 1;
        while (end < _elementCount && HashAt(end) == hash)
        {
            PrefetchAhead(end);
            isOneGroup = isOneGroup && AreSameGroup(EntryAt(_fragmentStart), EntryAt(end));
            end++;
        }

        _sameHashEnd = end;
        _hashHasOneGroup = isOneGroup;
        if (!isOneGroup)
        {
            _compareGroups ??= CompareGroups;
            SortKeys[_fragmentStart..end].Sort(_compareGroups);
        }
    }

    /// <summary>
    /// Sorted order jumps about in memory, so without this every element would cost two cache misses: one for its entry, and one for its
    /// bytes. The entry is needed to find the bytes, so it is fetched twice as far ahead.
    /// </summary>
    private void PrefetchAhead(int position)
    {
        var farPosition = position + (2 * PrefetchDistance);
        if (farPosition >= _elementCount)
        {
            return;
        }

        Prefetch.Line(in EntryAt(farPosition));

        // The first two cache lines and the last cover all of a small element.
        ref readonly var entry = ref EntryAt(position + PrefetchDistance);
        var slab = _slabs[entry.Slab];
        var lastByte = entry.End - 1;
        Prefetch.Line(in slab[entry.Start]);
        Prefetch.Line(in slab[Math.Min(entry.Start + Prefetch.LineBytes, lastByte)]);
        Prefetch.Line(in slab[lastByte]);
    }

    private int CompareGroups(ulong sortKeyA, ulong sortKeyB)
    {
        ref readonly var a = ref EntryOf(sortKeyA);
        ref readonly var b = ref EntryOf(sortKeyB);
        var byGroup = order.Compare(KeyOf(a), WindowOf(a), KeyOf(b), WindowOf(b));
        return byGroup != 0 ? byGroup : sortKeyA.CompareTo(sortKeyB);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private bool IsInCurrentGroup(int position) =>
        position < _sameHashEnd && (_hashHasOneGroup || AreSameGroup(EntryAt(_fragmentStart), EntryAt(position)));

    private bool AreSameGroup(in Entry a, in Entry b) =>
        KeyOf(a).SequenceEqual(KeyOf(b)) && (_inGlobalWindow || WindowOf(a).SequenceEqual(WindowOf(b)));

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private uint HashAt(int position) => (uint)(SortKeys[position] >> HashShift);

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private ref readonly Entry EntryAt(int position) => ref EntryOf(SortKeys[position]);

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private ref readonly Entry EntryOf(ulong sortKey)
    {
        var index = (int)sortKey;
        return ref MemoryMarshal.AsRef<Entry>(_entries.Span[(index * Unsafe.SizeOf<Entry>())..]);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private ReadOnlySpan<byte> KeyOf(in Entry entry) => _slabs[entry.Slab].AsSpan(entry.KeyStart, entry.ValueStart - entry.KeyStart);

    private ReadOnlySpan<byte> WindowOf(in Entry entry)
    {
        var windowStart = entry.Start + ElementCoder.WindowOffset;
        return _slabs[entry.Slab].AsSpan(windowStart, entry.PaneStart - windowStart);
    }

    /// <summary>The index of an element's slab, and the offsets of its parts in that slab.</summary>
    private readonly record struct Entry(int Slab, int Start, int PaneStart, int KeyStart, int ValueStart, int End);
}
