using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Shuffle.Grouping;

/// <summary>Blocks that hold one key and window each, and are on disk already. They are grouped where they lie, so a hot key is not written twice.</summary>
internal sealed class InPlaceBlocks(GroupOrder order, long watermark, long memory) : FragmentCursor
{
    private const int MinBlock = 32 << 10;
    private const int BytesPerBlock = 200;

    private List<Block> _blocks = [];
    private long _bytes;
    private int _next;

    public bool IsEmpty => _blocks.Count == 0;

    public override ReadOnlySpan<byte> Key => _blocks[_next - 1].Key;

    public override ReadOnlySpan<byte> Window => _blocks[_next - 1].Window;

    public override StoredValues? Stored => new StoredValues(_blocks[_next - 1].Extent, order.Coder);

    public bool TryAdd(ReadOnlySpan<byte> elements, Extent extent)
    {
        if (elements.Length < MinBlock || _bytes > memory)
        {
            return false;
        }

        var first = order.Coder.Read(elements);
        var (count, valueBytes, earliest, latest) = (0, 0, EventTime.Never, long.MinValue);
        foreach (var element in order.Coder.In(elements))
        {
            if (!element.Key.SequenceEqual(first.Key) || !element.Window.SequenceEqual(first.Window))
            {
                return false;
            }

            count++;
            valueBytes += element.Value.Length;
            earliest = element.Timestamp >= watermark ? Math.Min(earliest, element.Timestamp) : earliest;
            latest = Math.Max(latest, element.Timestamp);
        }

        _blocks.Add(new Block(order.Hash(first), first.Key.ToArray(), first.Window.ToArray(), extent, count, valueBytes, earliest, latest));
        _bytes += BytesPerBlock + first.ValueOffset;
        return true;
    }

    public void Sort() => _blocks = [.. _blocks.OrderBy(block => block.Hash).ThenBy(block => block, Comparer<Block>.Create((a, b) => order.Compare(a.Key, a.Window, b.Key, b.Window)))];

    public override bool MoveNext()
    {
        if (_next == _blocks.Count)
        {
            return false;
        }

        (Hash, _, _, _, Count, ValueBytes, Earliest, Latest) = _blocks[_next++];
        return true;
    }

    public override void CopyValues(ByteBuffer output) => Stored!.Value.CopyTo(output);

    protected override void Release() => (_blocks, _bytes, _next) = ([], 0, 0);

    private sealed record Block(uint Hash, byte[] Key, byte[] Window, Extent Extent, int Count, int ValueBytes, long Earliest, long Latest);
}
