using System.Numerics;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Channel.Types.Kind;

namespace JobServer.Shuffle.Blocks;

/// <summary>
/// The writing side of a shuffle: cuts one task's elements for one channel into blocks, and picks each block's bucket. Every element
/// that a stage outputs passes through it. It is not thread-safe.
/// </summary>
/// <remarks>
/// A keyed channel has an open block for each bucket, and the hash of an element's key picks one. Any other channel has a single open
/// block, and full blocks go to the buckets round-robin. On the first pass over the buckets those blocks may be smaller, so that even a
/// little output is divided among several tasks.
/// </remarks>
public sealed class BucketWriter : IDisposable
{
    private const int MaxBlockSize = 256 << 10;
    private const int MinBlockSize = 4 << 10;
    private const int FirstSpreadBlockSize = 16 << 10;

    /// <summary>No element fits in a block of this size, so each starts a block of its own.</summary>
    private const int OneElementPerBlock = 0;

    /// <summary>Neighbouring tasks start their round-robin this many buckets apart, so that small outputs do not pile up in one.</summary>
    private const int BucketsBetweenProducers = 7;

    private readonly Kind _kind;
    private readonly ElementCoder _coder;
    private readonly ChannelBuckets _buckets;
    private readonly BlockSink _sink;
    private readonly OpenBlock[] _open;
    private readonly ByteBuffer _exploded = new();
    private readonly int _blockSize;
    private readonly int _firstPassBlockSize;
    private readonly int _roundRobinStart;
    private int _roundRobinBlocks;

    /// <param name="memory">The bytes that the open blocks may take between them.</param>
    /// <param name="elementsAreHeavy">
    /// Whether each element is much work for its reader, as a restriction is. If so, the first elements go to a bucket each.
    /// </param>
    /// <param name="producer">The task's index.</param>
    public BucketWriter(Channel channel, ChannelBuckets buckets, BlockSink sink, long memory, bool elementsAreHeavy, int producer)
    {
        _kind = channel.Kind;
        _coder = new ElementCoder(channel.Shape);
        _buckets = buckets;
        _sink = sink;
        _open = new OpenBlock[_kind == Kind.Keyed ? buckets.Count : 1];
        _roundRobinStart = (int)((uint)producer * BucketsBetweenProducers % buckets.Count);

        // The size is rounded down to a power of two, because the pool would round it up to one.
        var memoryPerBlock = Math.Clamp(memory / _open.Length, MinBlockSize, MaxBlockSize);
        _blockSize = 1 << BitOperations.Log2((ulong)memoryPerBlock);

        if (elementsAreHeavy)
        {
            _firstPassBlockSize = OneElementPerBlock;
        }
        else
        {
            _firstPassBlockSize = _kind == Kind.Spread ? FirstSpreadBlockSize : _blockSize;
        }
    }

    /// <summary>Takes whole elements that lie end to end.</summary>
    /// <returns>The length of the largest element.</returns>
    public int Write(ReadOnlySpan<byte> elements)
    {
        var largest = 0;
        foreach (var element in _coder.In(elements))
        {
            largest = Math.Max(largest, element.Bytes.Length);
            if (_kind is Kind.Plain or Kind.Spread)
            {
                var isFirstPass = _roundRobinBlocks < _buckets.Count;
                Append(0, element.Bytes, isFirstPass ? _firstPassBlockSize : _blockSize);
            }
            else if (element.InOneWindow)
            {
                var index = _kind == Kind.Keyed ? KeyHash.Group(element.Key, _open.Length) : 0;
                Append(index, element.Bytes, _blockSize);
            }
            else
            {
                // Readers of keyed channels and side inputs expect each element to be in one window.
                _exploded.Clear();
                _coder.Explode(element, _exploded);
                Write(_exploded.Span);
            }
        }

        return largest;
    }

    /// <summary>Sends every open block that has elements.</summary>
    public void Flush()
    {
        for (var i = 0; i < _open.Length; i++)
        {
            Send(i);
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
        block.Bytes ??= new ByteBuffer();
        var bytes = block.Bytes;
        if (element.Length > blockSize - bytes.Length)
        {
            Send(index);
        }

        // Room is left for the header, so that the block is sealed where it lies and never copied.
        if (block.Elements == 0)
        {
            bytes.Extend(BlockFormat.HeaderSize);
        }

        bytes.Write(element);
        block.Elements++;

        // The processor prefetches for a few sequential writers by itself, but not for one in each of hundreds of buckets.
        Prefetch.After(bytes.Span);
        if (_sink.Checksums)
        {
            block.Checksum += KeyHash.Of(element);
        }

        // An element that is larger than a block has grown the buffer. If such buffers were kept, every bucket could end up with one.
        if (bytes.Length > _blockSize)
        {
            Send(index);
            bytes.Dispose();
        }
    }

    private void Send(int index)
    {
        ref var block = ref _open[index];
        if (block.Elements == 0)
        {
            return;
        }

        var bucket = _kind == Kind.Keyed ? index : NextRoundRobinBucket();
        _sink.Send(_buckets.FirstBucket + bucket, block.Bytes!.Span, block.Elements, block.Checksum);
        block.Bytes.Clear();
        block.Elements = 0;
        block.Checksum = 0;
    }

    private int NextRoundRobinBucket()
    {
        var bucket = (_roundRobinStart + _roundRobinBlocks) % _buckets.Count;
        _roundRobinBlocks++;
        return bucket;
    }

    /// <summary>A block that is being filled. Its buffer is made on first use, since many buckets may get nothing.</summary>
    private struct OpenBlock
    {
        public ByteBuffer? Bytes;
        public int Elements;
        public ulong Checksum;
    }
}
