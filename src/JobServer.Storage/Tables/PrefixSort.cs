using System.Buffers.Binary;
using System.Runtime.InteropServices;
using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>Sorts by eight bytes after the prefix that all keys share, and then likewise among equals. Most comparisons need no trip to the keys.</summary>
internal static class PrefixSort
{
    private const int FewEnoughToCompare = 8;
    private const int MaxPasses = 4;

    public static void Sort(Span<int> items, Func<int, ReadOnlySpan<byte>> keyOf)
    {
        using var prefixes = new ByteBuffer();
        Sort(items, MemoryMarshal.Cast<byte, ulong>(prefixes.Extend(items.Length * sizeof(ulong))), keyOf, (a, b) => keyOf(a).SequenceCompareTo(keyOf(b)), MaxPasses);
    }

    private static void Sort(Span<int> items, Span<ulong> prefixes, Func<int, ReadOnlySpan<byte>> keyOf, Comparison<int> compare, int passes)
    {
        if (items.Length <= FewEnoughToCompare || passes == 0)
        {
            items.Sort(compare);
            return;
        }

        var shared = keyOf(items[0]);
        for (var i = 1; i < items.Length && !shared.IsEmpty; i++)
        {
            shared = shared[..shared.CommonPrefixLength(keyOf(items[i]))];
        }

        for (var i = 0; i < items.Length; i++)
        {
            prefixes[i] = Prefix(keyOf(items[i])[shared.Length..]);
        }

        prefixes.Sort(items);
        for (int start = 0, end; start < items.Length; start = end)
        {
            for (end = start + 1; end < items.Length && prefixes[end] == prefixes[start]; end++)
            {
            }

            if (end - start > 1)
            {
                Sort(items[start..end], prefixes[start..end], keyOf, compare, passes - 1);
            }
        }
    }

    private static ulong Prefix(ReadOnlySpan<byte> bytes)
    {
        if (BinaryPrimitives.TryReadUInt64BigEndian(bytes, out var prefix))
        {
            return prefix;
        }

        for (var i = 0; i < bytes.Length; i++)
        {
            prefix |= (ulong)bytes[i] << (56 - (8 * i));
        }

        return prefix;
    }
}
