using System.Buffers;
using System.Numerics;

namespace JobServer.Model;

/// <summary>
/// A pool of large arrays that is bounded by their total size. It is used through <see cref="BufferPool"/>, from any thread.
/// </summary>
/// <remarks>
/// A new large array costs a page fault for every 4 kB, so reuse matters. <see cref="ArrayPool{T}.Shared"/> does not suit: it keeps a
/// fixed number of arrays of each size, which is too few for shuffle blocks and too many for very large messages, and it loses the
/// arrays that a thread has cached when the thread ends.
/// </remarks>
public sealed class LargeArrayPool
{
    private const int MaxPooledLength = 64 << 20;
    private const long DefaultLimit = 128 << 20;

    /// <summary>Pooled arrays have lengths that are powers of two. The index is the exponent.</summary>
    private readonly SizeClass[] _sizes = [.. Enumerable.Range(0, BitOperations.Log2(MaxPooledLength) + 1).Select(_ => new SizeClass())];
    private readonly Lock _lock = new();
    private long _rentalCount;
    private long _pooledBytes;

    /// <summary>The most bytes to keep. Beyond it, the pool drops arrays of the size that was least recently rented.</summary>
    public long Limit { get; set; } = DefaultLimit;

    public byte[] Rent(int length)
    {
        if (length > MaxPooledLength)
        {
            return GC.AllocateUninitializedArray<byte>(length);
        }

        var roundedLength = (int)BitOperations.RoundUpToPowerOf2((uint)length);
        lock (_lock)
        {
            var size = SizeClassOf(roundedLength);
            _rentalCount++;
            size.LastRental = _rentalCount;
            if (size.Arrays.TryPop(out var array))
            {
                _pooledBytes -= roundedLength;
                return array;
            }
        }

        return GC.AllocateUninitializedArray<byte>(roundedLength);
    }

    public void Return(byte[] array)
    {
        if (array.Length > Math.Min(MaxPooledLength, Limit))
        {
            return;
        }

        lock (_lock)
        {
            SizeClassOf(array.Length).Arrays.Push(array);
            _pooledBytes += array.Length;
            while (_pooledBytes > Limit)
            {
                DropLeastRecentlyRented();
            }
        }
    }

    /// <summary>Leaves every pooled array to the garbage collector.</summary>
    public void Clear()
    {
        lock (_lock)
        {
            foreach (var size in _sizes)
            {
                size.Arrays.Clear();
            }

            _pooledBytes = 0;
        }
    }

    private void DropLeastRecentlyRented()
    {
        var oldest = _sizes.Where(size => size.Arrays.Count > 0).MinBy(size => size.LastRental)!;
        var dropped = oldest.Arrays.Pop();
        _pooledBytes -= dropped.Length;
    }

    private SizeClass SizeClassOf(int length) => _sizes[BitOperations.Log2((uint)length)];

    /// <summary>The free arrays of one length.</summary>
    private sealed class SizeClass
    {
        public Stack<byte[]> Arrays { get; } = new();

        /// <summary>The pool's count of rentals when this length was last asked for.</summary>
        public long LastRental { get; set; }
    }
}
