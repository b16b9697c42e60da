using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Storage.Tables;

namespace JobServer.Worker.State;

/// <summary>
/// Stores ordered list state for <see cref="UserState"/>, as a bag for each sort key. The bag's address is the list's prefix and
/// the sort key, encoded as a timestamp so that the table's order is the list's.
/// </summary>
/// <remarks>
/// An entry is a varint sort key and a length-prefixed value, in a bag as on the wire. A range includes its start and not its
/// end, and a request without one means the whole list.
/// </remarks>
internal static class OrderedLists
{
    /// <param name="address">Holds the list's prefix, and is used as scratch space.</param>
    public static void Append(Table table, ByteBuffer address, ReadOnlySpan<byte> entries)
    {
        var prefixLength = address.Length;
        var reader = new ByteReader(entries);
        while (!reader.AtEnd)
        {
            var start = reader.Rest;
            var sortKey = reader.ReadVarint();
            reader.ReadLengthPrefixed();
            var entry = start[..^reader.Rest.Length];

            address.Truncate(prefixLength);
            address.WriteTimestamp(sortKey);
            Bags.Append(table, address.Span, entry);
        }
    }

    /// <returns>The continuation token of the next page, which is a sort key and a chunk of its bag, or null after the last.</returns>
    public static byte[]? Read(Table table, byte[] prefix, OrderedListRange? range, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        var firstSortKey = StartOf(range);
        var firstChunk = 0;
        if (!continuation.IsEmpty)
        {
            var token = new ByteReader(continuation);
            firstSortKey = token.ReadTimestamp();
            firstChunk = token.ReadInt32();
        }

        foreach (var address in AddressesFrom(table, prefix, firstSortKey, range))
        {
            var chunk = SortKeyOf(address) == firstSortKey ? firstChunk : 0;
            if (BagPages.Fill(page, table, address, chunk) is { } nextChunk)
            {
                return [.. address.AsSpan(^sizeof(long)), .. StatePage.TokenFor(nextChunk)];
            }
        }

        return null;
    }

    public static void Clear(Table table, byte[] prefix, OrderedListRange? range)
    {
        foreach (var address in AddressesFrom(table, prefix, StartOf(range), range))
        {
            Bags.Clear(table, address);
        }
    }

    private static long StartOf(OrderedListRange? range) => range?.Start ?? long.MinValue;

    private static long SortKeyOf(byte[] address) => new ByteReader(address.AsSpan(^sizeof(long))).ReadTimestamp();

    /// <summary>The addresses of the bags from a sort key to the end of the range.</summary>
    private static IEnumerable<byte[]> AddressesFrom(Table table, byte[] prefix, long firstSortKey, OrderedListRange? range)
    {
        using var from = new ByteBuffer();
        from.WriteTimestamp(firstSortKey);
        var addresses = BagPages.Addresses(table, prefix, from.ToArray());
        return addresses.TakeWhile(address => range is null || SortKeyOf(address) < range.End);
    }
}
