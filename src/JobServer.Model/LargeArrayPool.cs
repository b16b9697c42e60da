using System.Buffers;
using System.Numerics;

namespace JobServer.Model;

/// <summary>
/// Keeps large arrays up to a number of bytes. <see cref="ArrayPool{T}.Shared"/> keeps a number of arrays of each size, which is too
/// few blocks and too many messages, and loses those of a thread that ends. Each new array costs a page fault for every 4 kB.
/// </summary>
public sealed class LargeArrayPool
{
    public const int MaxSmall = 64 << 10;

    private const int MaxKept = 64 << 20;

    /// <summary>By the logarithm of the arrays' length.</summary>
    private readonly Shelf[] _shelves = [.. Enumerable.Range(0, BitOperations.Log2(MaxKept) + 1).Select(_ => new Shelf())];
    private readonly Lock _lock = new();
    private long _rentals;
    private long _kept;

    /// <summary>The most bytes to keep. Arrays of the size that has gone longest without being rented make way.</summary>
    public long Limit { get; set; } = 128 << 20;

    public byte[] Rent(int length)
    {
        if (length <= MaxKept)
        {
            length = (int)BitOperations.RoundUpToPowerOf2((uint)length);
            lock (_lock)
            {
                var shelf = ShelfOf(length);
                shelf.LastRental = ++_rentals;
                if (shelf.Arrays.TryPop(out var array))
                {
                    _kept -= length;
                    return array;
                }
            }
        }

        return GC.AllocateUninitializedArray<byte>(length);
    }

    public void Return(byte[] array)
    {
        if (array.Length > Math.Min(MaxKept, Limit))
        {
            return;
        }

        lock (_lock)
        {
            ShelfOf(array.Length).Arrays.Push(array);
            for (_kept += array.Length; _kept > Limit;)
            {
                _kept -= _shelves.Where(shelf => shelf.Arrays.Count > 0).MinBy(shelf => shelf.LastRental)!.Arrays.Pop().Length;
            }
        }
    }

    /// <summary>Leaves all that it keeps to the garbage collector.</summary>
    public void Clear()
    {
        lock (_lock)
        {
            Array.ForEach(_shelves, shelf => shelf.Arrays.Clear());
            _kept = 0;
        }
    }

    private Shelf ShelfOf(int length) => _shelves[BitOperations.Log2((uint)length)];

    private sealed class Shelf
    {
        public Stack<byte[]> Arrays { get; } = new();

        public long LastRental { get; set; }
    }
}
