using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;

namespace JobServer.Embedded;

/// <summary>A task that has succeeded on the embedded engine, with the blocks that it wrote.</summary>
internal sealed record FinishedTask(TaskReport Report, BlockStore Output);

/// <summary>
/// Reads the blocks of some buckets, for one attempt or one side input. It reads the buckets in the given order, and each
/// bucket in the order of the tasks that wrote it. One thread uses it at a time.
/// </summary>
/// <param name="steps">By step: its tasks, in order.</param>
internal sealed class BucketReader(IReadOnlyDictionary<long, FinishedTask[]> steps, IReadOnlyList<BucketRead> reads)
{
    private int _readIndex;
    private int _taskIndex;
    private int _blockIndex;
    private Extent? _onDisk;

    /// <summary>Where the last block that was read lies on disk, or null if it was in memory.</summary>
    public Extent? OnDisk => _onDisk;

    /// <summary>Reads the next block into the buffer.</summary>
    /// <returns>False if there are no more.</returns>
    public bool Read(ByteBuffer block)
    {
        while (_readIndex < reads.Count)
        {
            if (ReadFromBucket(reads[_readIndex], block))
            {
                return true;
            }

            _readIndex++;
            _taskIndex = 0;
        }

        return false;
    }

    private bool ReadFromBucket(BucketRead read, ByteBuffer block)
    {
        var tasks = steps[read.Step];
        while (_taskIndex < tasks.Length)
        {
            if (tasks[_taskIndex].Output.TryRead(read.Bucket, _blockIndex, block, out _onDisk))
            {
                _blockIndex++;
                return true;
            }

            _taskIndex++;
            _blockIndex = 0;
        }

        return false;
    }
}
