namespace JobServer.Shuffle.Grouping;

/// <summary>
/// A least-significant-digit radix sort, for the sort keys of a <see cref="SortBuffer"/>. It takes three passes whatever the number of
/// items, and has none of the unpredictable branches that comparing random hashes would.
/// </summary>
internal static class RadixSort
{
    private const int HalfBits = 32;

    /// <summary>Three digits of this size cover 32 bits, and one digit's counters (8 kB) fit in the L1 cache.</summary>
    private const int DigitBits = 11;
    private const int DigitMask = (1 << DigitBits) - 1;

    /// <summary>For so few items, clearing and summing the counters would cost more than comparing.</summary>
    private const int MaxItemsToCompare = 256;

    /// <summary>
    /// Sorts numbers whose lower halves are already ascending. Each pass is stable, so only the upper halves need to be looked at.
    /// </summary>
    /// <param name="spare">At least as long as <paramref name="items"/>.</param>
    /// <returns>Whichever of the two spans holds the result.</returns>
    public static Span<ulong> ByUpperHalf(Span<ulong> items, Span<ulong> spare)
    {
        if (items.Length <= MaxItemsToCompare)
        {
            items.Sort();
            return items;
        }

        var source = items;
        var target = spare[..items.Length];
        Span<int> positions = stackalloc int[DigitMask + 1];
        for (var shift = HalfBits; shift < 2 * HalfBits; shift += DigitBits)
        {
            // Count the items that have each digit.
            positions.Clear();
            foreach (var item in source)
            {
                positions[Digit(item, shift)]++;
            }

            // Turn each count into the position of the first item that has that digit.
            var total = 0;
            foreach (ref var position in positions)
            {
                var count = position;
                position = total;
                total += count;
            }

            foreach (var item in source)
            {
                ref var position = ref positions[Digit(item, shift)];
                target[position] = item;
                position++;
            }

            var sorted = target;
            target = source;
            source = sorted;
        }

        return source;
    }

    private static int Digit(ulong item, int shift) => (int)(item >> shift) & DigitMask;
}
