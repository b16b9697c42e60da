using System.Buffers;
using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Shuffle.Grouping;

/// <summary>Keyed elements in memory. They stay where they were copied, and only a hash and an index for each are sorted.</summary>
internal sealed class SortBuffer(GroupOrder groups, long watermark) : FragmentCursor
{
    private const int SlabBytes = 1 << 20;
    private const int WarmEntries = 128;

    /// <summary>An entry and two sort keys, in arrays that are half empty at worst.</summary>
    private const int BytesPerEntry = 2 * (24 + 16);

    private readonly bool _global = groups.Coder.Window.IsGlobal;
    private readonly List<byte[]> _slabs = [];
    private Entry[] _entries = [];
    private ulong[] _order = [];
    private int _slabUsed;
    private long _slabBytes;
    private int _total;
    private int _first;
    private int _next;
    private int _checkedUntil;
    private int _warmUntil;
    private int _warmth;
    private bool _uniform;
    private Comparison<ulong>? _byKey;

    public long Bytes => _slabBytes + ((long)_total * BytesPerEntry);

    public override ReadOnlySpan<byte> Key => KeyOf(At(_first));

    public override ReadOnlySpan<byte> Window => WindowOf(At(_first));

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
            if (_total == _entries.Length)
            {
                Grow(ref _entries);
                Grow(ref _order);
            }

            var start = _slabUsed;
            _slabUsed += element.Bytes.Length;
            _entries[_total] = new Entry(_slabs.Count - 1, start, start + element.PaneOffset, start + element.KeyOffset, start + element.ValueOffset, _slabUsed);
            _order[_total] = ((ulong)groups.Hash(element) << 32) | (uint)_total;
            _total++;
        }
    }

    /// <summary>Sorts, and places the cursor before the first fragment.</summary>
    public void Sort()
    {
        var spare = ArrayPool<ulong>.Shared.Rent(_total);
        RadixSort.ByUpperHalf(_order.AsSpan(0, _total), spare).CopyTo(_order);
        ArrayPool<ulong>.Shared.Return(spare);
        _next = _checkedUntil = _warmUntil = 0;
    }

    public override bool MoveNext()
    {
        _first = _next;
        if (_first == _total)
        {
            return false;
        }

        if (_first + (WarmEntries / 4) >= _warmUntil)
        {
            Warm();
        }

        Hash = (uint)(_order[_first] >> 32);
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
        Replace(ref _entries, []);
        Replace(ref _order, []);
        _slabBytes = _total = _next = _checkedUntil = 0;
    }

    private static void Grow<T>(ref T[] array)
    {
        var larger = ArrayPool<T>.Shared.Rent(Math.Max(1024, array.Length * 2));
        array.CopyTo(larger, 0);
        Replace(ref array, larger);
    }

    private static void Replace<T>(ref T[] array, T[] replacement)
    {
        if (array.Length > 0)
        {
            ArrayPool<T>.Shared.Return(array);
        }

        array = replacement;
    }

    /// <summary>Sorted order jumps about in memory. Loads that do not depend on each other wait for the cache together, not in turn.</summary>
    private void Warm()
    {
        var from = Math.Max(_first, _warmUntil);
        var ahead = _order.AsSpan(from..(_warmUntil = Math.Min(_total, from + WarmEntries)));
        var sum = 0;
        foreach (var item in ahead)
        {
            sum += _entries[(uint)item].End;
        }

        foreach (var item in ahead)
        {
            ref readonly var entry = ref _entries[(uint)item];
            var slab = _slabs[entry.Slab];
            sum += slab[entry.Start] + slab[(entry.Start + entry.End) >> 1] + slab[entry.End - 1];
        }

        // Kept only so that the loads are not optimized away.
        _warmth += sum;
    }

    /// <summary>Entries with one hash are nearly always one group. If not, they are sorted by comparing.</summary>
    private void OrderEqualHashes()
    {
        _uniform = true;
        for (_checkedUntil = _first + 1; _checkedUntil < _total && (uint)(_order[_checkedUntil] >> 32) == Hash; _checkedUntil++)
        {
            _uniform = _uniform && SameGroup(At(_first), At(_checkedUntil));
        }

        if (!_uniform)
        {
            _order.AsSpan(_first.._checkedUntil).Sort(_byKey ??= CompareEntries);
        }
    }

    private int CompareEntries(ulong x, ulong y)
    {
        ref readonly var a = ref _entries[(uint)x];
        ref readonly var b = ref _entries[(uint)y];
        var order = groups.Compare(KeyOf(a), WindowOf(a), KeyOf(b), WindowOf(b));
        return order != 0 ? order : x.CompareTo(y);
    }

    private ref readonly Entry At(int position) => ref _entries[(uint)_order[position]];

    private bool SameGroup(in Entry a, in Entry b) => KeyOf(a).SequenceEqual(KeyOf(b)) && (_global || WindowOf(a).SequenceEqual(WindowOf(b)));

    private ReadOnlySpan<byte> KeyOf(in Entry entry) => _slabs[entry.Slab].AsSpan(entry.Key, entry.Value - entry.Key);

    private ReadOnlySpan<byte> WindowOf(in Entry entry) => _slabs[entry.Slab].AsSpan((entry.Start + ElementCoder.WindowOffset)..entry.Pane);

    /// <summary>Offsets of an element's parts in its slab.</summary>
    private readonly record struct Entry(int Slab, int Start, int Pane, int Key, int Value, int End);
}
