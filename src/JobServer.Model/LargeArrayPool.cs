using System.Buffers;
using System.Numerics;

namespace JobServer.Model;

/// <summary>
/// Keeps large arrays up to a number of bytes. <see cref="ArrayPool{T}.Shared"/> keeps a number of arrays of each size, which is too
/// few blocks and too many messages, and loses those of a thread that ends. Each new array costs a page fault for every 4 kB.
/// </summary>
public sealed class LargeArrayPool
{
    public const int LongestSmall = 64 << 10;

    private const int LongestKept = 64 << 20;
    private const long LeastWorthCollecting = 32 << 20;

    /// <summary>By the logarithm of the arrays' length.</summary>
    private readonly Shelf[] _shelves = [.. Enumerable.Range(0, BitOperations.Log2(LongestKept) + 1).Select(_ => new Shelf())];
    private readonly Lock _lock = new();
    private long _rentals;
    private long _kept;
    private long _dropped;

    /// <summary>The most bytes to keep. Arrays of the size that has gone longest without being rented make way.</summary>
    public long Limit { get; set; } = 128 << 20;

    public byte[] Rent(int length)
    {
        var shelved = length <= LongestKept;
        length = shelved ? (int)BitOperations.RoundUpToPowerOf2((uint)length) : length;
        bool collect;
        lock (_lock)
        {
            if (shelved)
            {
                var shelf = _shelves[BitOperations.Log2((uint)length)];
                shelf.LastRental = ++_rentals;
                if (shelf.Arrays.TryPop(out var array))
                {
                    _kept -= length;
                    return array;
                }
            }

            collect = _dropped >= Math.Max(LeastWorthCollecting, Limit / 4);
            _dropped = collect ? 0 : _dropped;
        }

        if (collect)
        {
            // Left alone, the collector lets dead large arrays grow to several times the live ones before it reuses their memory.
            GC.Collect();
        }

        return GC.AllocateUninitializedArray<byte>(length);
    }

    public void Return(byte[] array)
    {
        lock (_lock)
        {
            if (array.Length > Math.Min(LongestKept, Limit))
            {
                _dropped += array.Length;
                return;
            }

            _shelves[BitOperations.Log2((uint)array.Length)].Arrays.Push(array);
            for (_kept += array.Length; _kept > Limit;)
            {
                var length = _shelves.Where(shelf => shelf.Arrays.Count > 0).MinBy(shelf => shelf.LastRental)!.Arrays.Pop().Length;
                (_kept, _dropped) = (_kept - length, _dropped + length);
            }
        }
    }

    /// <summary>Leaves all that it keeps to the garbage collector.</summary>
    public void Clear()
    {
        lock (_lock)
        {
            Array.ForEach(_shelves, shelf => shelf.Arrays.Clear());
            _kept = _dropped = 0;
        }
    }

    private sealed class Shelf
    {
        public Stack<byte[]> Arrays { get; } = new();

        public long LastRental { get; set; }
    }
}
