using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Storage.Tables;

namespace JobServer.Worker.State;

/// <summary>Counts the encoded values that lie end to end in some bytes.</summary>
internal delegate int ValueCounter(ReadOnlySpan<byte> values);

/// <summary>
/// Reads bags and multimaps a <see cref="StatePage"/> at a time, for user state and side inputs alike. Each read returns the
/// continuation token of the next page, or null after the last.
/// </summary>
/// <remarks>A multimap is a bag for each map key. The bag's address is the multimap's prefix and the length-prefixed key.</remarks>
internal static class BagPages
{
    private const int AddressesPerScan = 512;

    /// <summary>Reads one bag. The continuation token is the number of a chunk.</summary>
    public static byte[]? Read(Table table, ReadOnlySpan<byte> address, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        var nextChunk = Bags.Read(table, address, StatePage.PositionOf(continuation), page, StatePage.Bytes);
        return nextChunk is null ? null : StatePage.TokenFor(nextChunk.Value);
    }

    /// <summary>Reads all the bags under a prefix as one. The continuation token is a chunk, then the rest of its address.</summary>
    public static byte[]? ReadAll(Table table, byte[] prefix, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        var chunk = StatePage.PositionOf(continuation);
        var from = continuation.IsEmpty ? [] : continuation[sizeof(int)..].ToArray();
        foreach (var address in Addresses(table, prefix, from))
        {
            if (Fill(page, table, address, chunk) is { } nextChunk)
            {
                return [.. StatePage.TokenFor(nextChunk), .. address.AsSpan(prefix.Length)];
            }

            chunk = 0;
        }

        return null;
    }

    /// <summary>Reads a multimap's keys. The continuation token is the next key, length-prefixed.</summary>
    public static byte[]? ReadKeys(Table table, byte[] prefix, ReadOnlySpan<byte> continuation, ByteBuffer page) =>
        ReadMultimap(table, prefix, continuation, page, countValues: null);

    /// <summary>Reads a multimap's entries, each a key and an iterable of all its values. The token is as for its keys.</summary>
    public static byte[]? ReadEntries(
        Table table,
        byte[] prefix,
        ReadOnlySpan<byte> continuation,
        ByteBuffer page,
        ValueCounter countValues) =>
        ReadMultimap(table, prefix, continuation, page, countValues);

    /// <summary>Adds a bag's values to a page, from one of its chunks on, until the page is full.</summary>
    /// <returns>The chunk with which the next page starts, or null if the rest of the bag fitted.</returns>
    public static int? Fill(ByteBuffer page, Table table, ReadOnlySpan<byte> address, int chunk) =>
        StatePage.IsFull(page) ? chunk : Bags.Read(table, address, chunk, page, StatePage.Bytes);

    /// <summary>
    /// The addresses of the bags under a prefix, in order, from the one that continues with <paramref name="from"/>.
    /// They are listed in batches, so the caller may change the table as it goes.
    /// </summary>
    public static IEnumerable<byte[]> Addresses(Table table, byte[] prefix, byte[] from)
    {
        byte[] start = [.. prefix, .. from];
        while (true)
        {
            // One more than a batch is listed, to find where the next batch starts.
            var addresses = Bags.List(table, start, prefix.Length, AddressesPerScan + 1);
            foreach (var address in addresses.Take(AddressesPerScan))
            {
                yield return address;
            }

            if (addresses.Count <= AddressesPerScan)
            {
                yield break;
            }

            start = addresses[^1];
        }
    }

    public static ValueCounter CounterOf(WireCoder coder) => values => Count(coder, values);

    private static int Count(WireCoder coder, ReadOnlySpan<byte> values)
    {
        var count = 0;
        var reader = new ByteReader(values);
        while (!reader.AtEnd)
        {
            // A coder whose values take no bytes would never reach the end.
            var value = reader.Read(coder);
            if (value.IsEmpty)
            {
                break;
            }

            count++;
        }

        return count;
    }

    /// <param name="countValues">Null to read only the keys.</param>
    private static byte[]? ReadMultimap(
        Table table,
        byte[] prefix,
        ReadOnlySpan<byte> continuation,
        ByteBuffer page,
        ValueCounter? countValues)
    {
        foreach (var address in Addresses(table, prefix, continuation.ToArray()))
        {
            if (StatePage.IsFull(page))
            {
                return address[prefix.Length..];
            }

            var mapKey = new ByteReader(address.AsSpan(prefix.Length)).ReadLengthPrefixed();
            page.Write(mapKey);
            if (countValues is not null)
            {
                WriteIterable(page, table, address, countValues);
            }
        }

        return null;
    }

    /// <summary>Writes a whole bag after its count, which is known only once the values have been read.</summary>
    private static void WriteIterable(ByteBuffer page, Table table, byte[] address, ValueCounter countValues)
    {
        var countOffset = page.Length;
        page.WriteInt32(0);
        var valuesOffset = page.Length;
        Bags.Read(table, address, 0, page, int.MaxValue);
        var count = countValues(page.Span[valuesOffset..]);
        BinaryPrimitives.WriteInt32BigEndian(page.Span[countOffset..], count);
    }
}
