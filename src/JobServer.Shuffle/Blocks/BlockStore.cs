using System.Numerics;
using JobServer.Model;

namespace JobServer.Shuffle.Blocks;

/// <summary>
/// The embedded engine's shuffle storage for the output of one attempt at a task. Blocks stay in memory while the budget lasts, and go
/// to a temporary file after that. Any thread may call it.
/// </summary>
public sealed class BlockStore(MemoryBudget budget, ScratchSpace scratch) : IDisposable
{
    private const int MinChargedBytes = 64;

    private readonly Dictionary<int, List<StoredBlock>> _buckets = [];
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
                blocks = [];
                _buckets[bucket] = blocks;
            }

            blocks.Add(Store(block));
        }
    }

    /// <summary>Appends one of a bucket's blocks to <paramref name="output"/>.</summary>
    /// <param name="onDisk">Where the block lies, if it is in the file. A grouper can then avoid writing it to disk again.</param>
    /// <returns>False if the bucket has no block with this index.</returns>
    public bool TryRead(int bucket, int index, ByteBuffer output, out Extent? onDisk)
    {
        onDisk = null;
        StoredBlock block;
        lock (_lock)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            if (!_buckets.TryGetValue(bucket, out var blocks) || index >= blocks.Count)
            {
                return false;
            }

            // Memory is copied inside the lock, because Dispose returns it to the pool.
            block = blocks[index];
            if (block.Memory is not null)
            {
                output.Write(block.Memory.AsSpan(0, block.Length));
                return true;
            }
        }

        // The file is read outside the lock, so that readers do not wait for each other.
        block.OnDisk.CopyTo(output);
        onDisk = block.OnDisk;
        return true;
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _disposed = true;
            foreach (var block in _buckets.Values.SelectMany(blocks => blocks))
            {
                if (block.Memory is not null)
                {
                    BufferPool.Return(block.Memory);
                    budget.Return(ChargedBytes(block.Length));
                }
            }

            _buckets.Clear();
            _file?.Dispose();
        }
    }

    /// <summary>The pool rounds lengths up to a power of two, so that is what a block really takes.</summary>
    private static long ChargedBytes(int length) => (long)BitOperations.RoundUpToPowerOf2((ulong)Math.Max(length, MinChargedBytes));

    private StoredBlock Store(ReadOnlySpan<byte> block)
    {
        if (budget.TryTake(ChargedBytes(block.Length)))
        {
            var memory = BufferPool.Rent(block.Length);
            block.CopyTo(memory);
            return new StoredBlock(block.Length, memory, OnDisk: default);
        }

        _file ??= DataFile.Create(scratch);
        return new StoredBlock(block.Length, Memory: null, _file.Append(block));
    }

    /// <summary>A block that is at the start of a pooled array, or on disk if it has no array.</summary>
    private readonly record struct StoredBlock(int Length, byte[]? Memory, Extent OnDisk);
}
