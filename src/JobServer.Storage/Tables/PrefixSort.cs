using System.Buffers.Binary;
using System.Runtime.InteropServices;
using JobServer.Model;

namespace JobServer.Storage.Tables;

/// <summary>
/// Sorts a <see cref="Memtable"/>'s entries by their keys. The keys are scattered in memory and often share long prefixes, so comparing
/// them directly is slow. Most of this sort compares numbers in one array instead:
/// <list type="number">
/// <item>Skip the prefix that all the keys share.</item>
/// <item>Take the next eight bytes of each key as a number, and sort by those numbers.</item>
/// <item>Sort each range of equal numbers in the same way. After a few passes, or for a few items, compare whole keys.</item>
/// </list>
/// </summary>
internal sealed class PrefixSort
{
    private const int MaxItemsToCompare = 8;

    /// <summary>Keys that differ only in trailing zeros give equal numbers in every pass, so the passes must be bounded.</summary>
    private const int MaxPasses = 4;

    private readonly Func<int, ReadOnlySpan<byte>> _keyOf;
    private readonly Comparison<int> _compareKeys;

    private PrefixSort(Func<int, ReadOnlySpan<byte>> keyOf)
    {
        _keyOf = keyOf;
        _compareKeys = (a, b) => keyOf(a).SequenceCompareTo(keyOf(b));
    }

    public static void Sort(Span<int> items, Func<int, ReadOnlySpan<byte>> keyOf)
    {
        using var buffer = new ByteBuffer();
        var numbers = MemoryMarshal.Cast<byte, ulong>(buffer.Extend(items.Length * sizeof(ulong)));
        new PrefixSort(keyOf).SortRange(items, numbers, MaxPasses);
    }

    /// <summary>The first eight bytes as a big-endian number, padded with zeros, so that numbers sort as the bytes do.</summary>
    private static ulong LeadingNumber(ReadOnlySpan<byte> bytes)
    {
        if (BinaryPrimitives.TryReadUInt64BigEndian(bytes, out var number))
        {
            return number;
        }

        for (var i = 0; i < bytes.Length; i++)
        {
            var bytesAfter = sizeof(ulong) - 1 - i;
            number |= (ulong)bytes[i] << (8 * bytesAfter);
        }

        return number;
    }

    /// <param name="numbers">Working space, with one number for each item.</param>
    private void SortRange(Span<int> items, Span<ulong> numbers, int passesLeft)
    {
        if (items.Length <= MaxItemsToCompare || passesLeft == 0)
        {
            items.Sort(_compareKeys);
            return;
        }

        var sharedLength = SharedPrefixLength(items);
        for (var i = 0; i < items.Length; i++)
        {
            numbers[i] = LeadingNumber(_keyOf(items[i])[sharedLength..]);
        }

        numbers.Sort(items);
        var start = 0;
        while (start < items.Length)
        {
            var end = start + 1;
            while (end < items.Length && numbers[end] == numbers[start])
            {
                end++;
            }

            if (end - start > 1)
            {
                SortRange(items[start..end], numbers[start..end], passesLeft - 1);
            }

            start = end;
        }
    }

    private int SharedPrefixLength(ReadOnlySpan<int> items)
    {
        var shared = _keyOf(items[0]);
        for (var i = 1; i < items.Length && !shared.IsEmpty; i++)
        {
            var length = shared.CommonPrefixLength(_keyOf(items[i]));
            shared = shared[..length];
        }

        return shared.Length;
    }
}
