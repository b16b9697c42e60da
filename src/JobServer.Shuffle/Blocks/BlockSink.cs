using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Shuffle.Blocks;

/// <summary>Seals a task's blocks, passes them on, and tallies each bucket.</summary>
public sealed class BlockSink(TaskSpec task, Action<int, ReadOnlySpan<byte>> output) : IDisposable
{
    private const int MinWorthCompressing = 1024;
    private const int BlocksSkippedAfterFailure = 16;

    private readonly Dictionary<int, BucketReport> _buckets = [];
    private readonly ByteBuffer _packed = new();
    private int _skip;

    public bool Checksums { get; } = task.Checksums;

    public IEnumerable<BucketReport> Reports => _buckets.Values;

    /// <param name="block">Room for the header, and the elements.</param>
    public void Send(int bucket, Span<byte> block, int elements, ulong checksum)
    {
        BlockFormat.Seal(block, new BlockHeader(task.Step, bucket, elements, checksum));
        var tried = task.Compress && block.Length >= MinWorthCompressing && --_skip < 0;
        var packed = tried && BlockFormat.TryCompress(block, _packed);
        _skip = tried && !packed ? BlocksSkippedAfterFailure : Math.Max(_skip, 0);
        output(bucket, packed ? _packed.Span : block);

        if (!_buckets.TryGetValue(bucket, out var report))
        {
            _buckets[bucket] = report = new BucketReport { Bucket = bucket };
        }

        report.Elements += elements;
        report.Bytes += block.Length - BlockFormat.HeaderSize;
        report.Checksum += checksum;
    }

    public void Dispose() => _packed.Dispose();
}
