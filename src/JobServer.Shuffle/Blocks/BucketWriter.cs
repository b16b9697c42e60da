using System.Numerics;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Channel.Types.Kind;

namespace JobServer.Shuffle.Blocks;

/// <summary>Cuts one task's elements for one channel into blocks, and picks their buckets.</summary>
public sealed class BucketWriter : IDisposable
{
    private const int MaxBlock = 256 << 10;
    private const int MinBlock = 4 << 10;
    private const int FirstSpreadBlock = 16 << 10;

    private readonly Kind _kind;
    private readonly ElementCoder _coder;
    private readonly ChannelBuckets _buckets;
    private readonly BlockSink _sink;
    private readonly OpenBlock[] _open;
    private readonly ByteBuffer _exploded = new();
    private readonly int _blockSize;
    private readonly int _firstLapBlockSize;
    private readonly int _firstTurn;
    private int _turns;

    /// <param name="elementsAreHeavy">Each element is much work, as a restriction is, so the first go to a bucket each.</param>
    /// <param name="producer">The task's index, so that tasks do not all start with the same bucket.</param>
    public BucketWriter(Channel channel, ChannelBuckets buckets, BlockSink sink, long memory, bool elementsAreHeavy, int producer)
    {
        (_kind, _coder, _buckets, _sink) = (channel.Kind, new ElementCoder(channel.Shape), buckets, sink);
        _open = new OpenBlock[_kind == Kind.Keyed ? buckets.Count : 1];

        // Pooled arrays come in powers of two.
        _blockSize = 1 << BitOperations.Log2((ulong)Math.Clamp(memory / _open.Length, MinBlock, MaxBlock));
        _firstLapBlockSize = elementsAreHeavy ? 0 : _kind == Kind.Spread ? FirstSpreadBlock : _blockSize;
        _firstTurn = (int)((uint)producer * 7 % buckets.Count);
    }

    /// <returns>The length of the largest element.</returns>
    public int Write(ReadOnlySpan<byte> elements)
    {
        var largest = 0;
        foreach (var element in _coder.In(elements))
        {
            largest = Math.Max(largest, element.Bytes.Length);
            if (_kind is Kind.Plain or Kind.Spread)
            {
                Append(0, element.Bytes, _turns < _buckets.Count ? _firstLapBlockSize : _blockSize);
            }
            else if (element.InOneWindow)
            {
                Append(_kind == Kind.Keyed ? KeyHash.Group(element.Key, _open.Length) : 0, element.Bytes, _blockSize);
            }
            else
            {
                // Readers of keyed channels and views deal with one window at a time.
                _exploded.Clear();
                _coder.Explode(element, _exploded);
                Write(_exploded.Span);
            }
        }

        return largest;
    }

    public void Flush()
    {
        for (var i = 0; i < _open.Length; i++)
        {
            Flush(i);
        }
    }

    public void Dispose()
    {
        _exploded.Dispose();
        foreach (var block in _open)
        {
            block.Bytes?.Dispose();
        }
    }

    private void Append(int index, ReadOnlySpan<byte> element, int blockSize)
    {
        ref var block = ref _open[index];
        var bytes = block.Bytes ??= new ByteBuffer();
        if (element.Length > blockSize - bytes.Length)
        {
            Flush(index);
        }

        if (block.Elements++ == 0)
        {
            bytes.Extend(BlockFormat.HeaderSize);
        }

        bytes.Write(element);

        // There are more open blocks than the processor follows by itself.
        Prefetch.After(bytes.Span);
        if (_sink.Checksums)
        {
            block.Checksum += KeyHash.Of(element);
        }

        if (bytes.Length > _blockSize)
        {
            // One outsize element in every bucket would otherwise stay in memory.
            Flush(index);
            bytes.Dispose();
        }
    }

    private void Flush(int index)
    {
        ref var block = ref _open[index];
        if (block.Elements > 0)
        {
            var bucket = _kind == Kind.Keyed ? index : (_firstTurn + _turns++) % _buckets.Count;
            _sink.Send(_buckets.FirstBucket + bucket, block.Bytes!.Span, block.Elements, block.Checksum);
            block.Bytes.Clear();
            (block.Elements, block.Checksum) = (0, 0);
        }
    }

    private struct OpenBlock
    {
        public ByteBuffer? Bytes;
        public int Elements;
        public ulong Checksum;
    }
}
