using JobServer.Model;

namespace JobServer.Shuffle.Blocks;

/// <summary>A number of bytes that several holders share.</summary>
public sealed class MemoryBudget(long limit)
{
    private long _used;

    public bool TryTake(long bytes)
    {
        if (Interlocked.Add(ref _used, bytes) <= limit)
        {
            return true;
        }

        Return(bytes);
        return false;
    }

    public void Return(long bytes) => Interlocked.Add(ref _used, -bytes);
}

/// <summary>The output of one attempt at a task: in memory while the budget lasts, and then in a file.</summary>
public sealed class BlockStore(MemoryBudget budget, ScratchSpace scratch) : IDisposable
{
    private readonly Dictionary<int, List<(byte[]? Memory, Extent Extent)>> _buckets = [];
    private readonly Lock _lock = new();
    private DataFile? _file;
    private bool _disposed;

    public void Add(int bucket, ReadOnlySpan<byte> block)
    {
        lock (_lock)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            if (!_buckets.TryGetValue(bucket, out var blocks))
            {
                _buckets[bucket] = blocks = [];
            }

            if (budget.TryTake(PooledSize(block.Length)))
            {
                var memory = BufferPool.Rent(block.Length);
                block.CopyTo(memory);
                blocks.Add((memory, new Extent { Length = block.Length }));
            }
            else
            {
                blocks.Add((null, (_file ??= DataFile.Create(scratch)).Append(block)));
            }
        }
    }

    /// <summary>Appends a bucket's block to <paramref name="output"/>, if it has that many.</summary>
    public bool TryRead(int bucket, int index, ByteBuffer output, out Extent? onDisk)
    {
        onDisk = null;
        Extent extent;
        lock (_lock)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            if (!_buckets.TryGetValue(bucket, out var blocks) || index >= blocks.Count)
            {
                return false;
            }

            (var memory, extent) = blocks[index];
            if (memory is not null)
            {
                output.Write(memory.AsSpan(0, extent.Length));
                return true;
            }
        }

        extent.CopyTo(output);
        onDisk = extent;
        return true;
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _disposed = true;
            foreach (var (memory, extent) in _buckets.Values.SelectMany(blocks => blocks))
            {
                if (memory is not null)
                {
                    BufferPool.Return(memory);
                    budget.Return(PooledSize(extent.Length));
                }
            }

            _buckets.Clear();
            _file?.Dispose();
        }
    }

    private static long PooledSize(int length) => (long)System.Numerics.BitOperations.RoundUpToPowerOf2((ulong)Math.Max(length, 64));
}
