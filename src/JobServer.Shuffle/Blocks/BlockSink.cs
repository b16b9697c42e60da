using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Shuffle.Blocks;

/// <summary>
/// Takes the blocks of all of one task's <see cref="BucketWriter"/>s. It seals each, compresses it if that pays, passes it to the
/// engine, and keeps each bucket's totals for the task's report. It is not thread-safe.
/// </summary>
/// <param name="output">Takes a bucket and a block, whose bytes are valid only during the call.</param>
public sealed class BlockSink(TaskSpec task, Action<int, ReadOnlySpan<byte>> output) : IDisposable
{
    private const int MinBytesToCompress = 1024;

    /// <summary>If one block does not compress, those after it are unlikely to, so this many are sent without trying.</summary>
    private const int BlocksSkippedAfterFailure = 16;

    private readonly Dictionary<int, BucketReport> _reports = [];
    private readonly ByteBuffer _compressed = new();
    private int _blocksToSkip;

    /// <summary>Whether writers must compute checksums, which costs a hash of every element.</summary>
    public bool Checksums { get; } = task.Checksums;

    public IEnumerable<BucketReport> Reports => _reports.Values;

    /// <param name="block">Room for the header, and then the elements.</param>
    public void Send(int bucket, Span<byte> block, int elements, ulong checksum)
    {
        BlockFormat.Seal(block, new BlockHeader(task.Step, bucket, elements, checksum));
        var isCompressed = TryCompress(block);
        output(bucket, isCompressed ? _compressed.Span : block);

        if (!_reports.TryGetValue(bucket, out var report))
        {
            report = new BucketReport { Bucket = bucket };
            _reports[bucket] = report;
        }

        report.Elements += elements;
        report.Bytes += block.Length - BlockFormat.HeaderSize;
        report.Checksum += checksum;
    }

    public void Dispose() => _compressed.Dispose();

    private bool TryCompress(ReadOnlySpan<byte> block)
    {
        if (!task.Compress || block.Length < MinBytesToCompress)
        {
            return false;
        }

        if (_blocksToSkip > 0)
        {
            _blocksToSkip--;
            return false;
        }

        if (BlockFormat.TryCompress(block, _compressed))
        {
            return true;
        }

        _blocksToSkip = BlocksSkippedAfterFailure;
        return false;
    }
}
