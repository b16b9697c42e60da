namespace JobServer.Shuffle.Grouping;

public static class RadixSort
{
    private const int Bits = 11;
    private const int Mask = (1 << Bits) - 1;
    private const int FewEnoughToCompare = 256;

    /// <summary>Sorts numbers whose lower halves are already ascending, by their upper halves.</summary>
    /// <returns>Whichever of the two spans holds the result.</returns>
    public static Span<ulong> ByUpperHalf(Span<ulong> items, Span<ulong> spare)
    {
        if (items.Length <= FewEnoughToCompare)
        {
            items.Sort();
            return items;
        }

        spare = spare[..items.Length];
        Span<int> starts = stackalloc int[Mask + 1];
        for (var shift = 32; shift < 64; shift += Bits)
        {
            starts.Clear();
            foreach (var item in items)
            {
                starts[(int)(item >> shift) & Mask]++;
            }

            var total = 0;
            foreach (ref var start in starts)
            {
                (start, total) = (total, total + start);
            }

            foreach (var item in items)
            {
                spare[starts[(int)(item >> shift) & Mask]++] = item;
            }

            var sorted = spare;
            spare = items;
            items = sorted;
        }

        return items;
    }
}
