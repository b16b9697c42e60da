using JobServer.Model;

namespace JobServer.Shuffle.Grouping;

/// <summary>
/// An optimisation for hot keys. A block that is already on disk, and whose elements all have one key and window, is a fragment as it
/// stands. The <see cref="Grouper"/> remembers only where it lies, and so avoids sorting it and writing it to disk a second time.
/// </summary>
/// <param name="memory">The budget for the list of blocks. Once it is spent, no more are taken.</param>
internal sealed class InPlaceBlocks(GroupOrder order, long watermark, long memory) : FragmentCursor
{
    /// <summary>Each block costs a separate read later, which is not worth it for a small one.</summary>
    private const int MinBlockBytes = 32 << 10;

    /// <summary>An estimate of the memory that a <see cref="Block"/> takes, apart from its key and window.</summary>
    private const int OverheadPerBlock = 200;

    private List<Block> _blocks = [];
    private long _usedMemory;
    private int _next;

    public bool IsEmpty => _blocks.Count == 0;

    public override ReadOnlySpan<byte> Key => Current.Key;

    public override ReadOnlySpan<byte> Window => Current.Window;

    public override StoredValues? Stored => new StoredValues(Current.Extent, order.Coder);

    private Block Current => _blocks[_next - 1];

    /// <param name="extent">Where <paramref name="elements"/> lie on disk.</param>
    /// <returns>False if the block does not qualify, and the caller must group its elements itself.</returns>
    public bool TryAdd(ReadOnlySpan<byte> elements, Extent extent)
    {
        if (elements.Length < MinBlockBytes || _usedMemory > memory)
        {
            return false;
        }

        var first = order.Coder.Read(elements);
        var count = 0;
        var valueBytes = 0;
        var earliest = EventTime.Never;
        var latest = long.MinValue;
        foreach (var element in order.Coder.In(elements))
        {
            if (!element.Key.SequenceEqual(first.Key) || !element.Window.SequenceEqual(first.Window))
            {
                return false;
            }

            count++;
            valueBytes += element.Value.Length;
            latest = Math.Max(latest, element.Timestamp);
            if (element.Timestamp >= watermark)
            {
                earliest = Math.Min(earliest, element.Timestamp);
            }
        }

        var summary = new FragmentSummary(order.Hash(first), count, valueBytes, earliest, latest);
        _blocks.Add(new Block(first.Key.ToArray(), first.Window.ToArray(), extent, summary));
        _usedMemory += OverheadPerBlock + first.ValueOffset;
        return true;
    }

    /// <summary>Sorts the blocks. Unlike that of a list, LINQ's sort is stable, so a group's blocks keep their order.</summary>
    public void Sort() => _blocks = [.. _blocks.Order(Comparer<Block>.Create(Compare))];

    public override bool MoveNext()
    {
        if (_next == _blocks.Count)
        {
            return false;
        }

        _next++;
        Summary = Current.Summary;
        return true;
    }

    public override void CopyValues(ByteBuffer output) => Stored!.Value.CopyTo(output);

    protected override void Release()
    {
        _blocks = [];
        _usedMemory = 0;
        _next = 0;
    }

    private int Compare(Block a, Block b)
    {
        var byHash = a.Summary.Hash.CompareTo(b.Summary.Hash);
        return byHash != 0 ? byHash : order.Compare(a.Key, a.Window, b.Key, b.Window);
    }

    private sealed record Block(byte[] Key, byte[] Window, Extent Extent, FragmentSummary Summary);
}
