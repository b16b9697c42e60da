using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Storage.Tables;
using JobServer.Worker.Bundles;

namespace JobServer.Worker.State;

/// <summary>Answers reads of bags and multimaps a page at a time. A continuation token is a position, so it can be replayed.</summary>
internal static class BagPages
{
    private const int KeysPerScan = 512;

    public static byte[]? Read(Table table, ReadOnlySpan<byte> address, ReadOnlySpan<byte> continuation, ByteBuffer page) =>
        Bags.Read(table, address, continuation.IsEmpty ? 0 : new ByteReader(continuation).ReadInt32(), page, BundleHandler.PageBytes) is { } chunk
            ? Token(chunk)
            : null;

    /// <summary>Reads all the bags under a prefix as one. The continuation token is a chunk, and then the rest of its bag's address.</summary>
    public static byte[]? ReadAll(Table table, byte[] prefix, ReadOnlySpan<byte> continuation, ByteBuffer page)
    {
        var chunk = 0;
        byte[] from = [];
        if (!continuation.IsEmpty)
        {
            var reader = new ByteReader(continuation);
            chunk = reader.ReadInt32();
            from = reader.Rest.ToArray();
        }

        foreach (var address in Addresses(table, prefix, from))
        {
            var next = page.Length >= BundleHandler.PageBytes ? chunk : Bags.Read(table, address, chunk, page, BundleHandler.PageBytes);
            if (next is not null)
            {
                return [.. Token(next.Value), .. address.AsSpan(prefix.Length)];
            }

            chunk = 0;
        }

        return null;
    }

    public static byte[] Token(int position)
    {
        var token = new byte[sizeof(int)];
        BinaryPrimitives.WriteInt32BigEndian(token, position);
        return token;
    }

    /// <summary>The addresses of the bags under a prefix, from the one that continues with <paramref name="from"/>. The table may change meanwhile.</summary>
    public static IEnumerable<byte[]> Addresses(Table table, byte[] prefix, byte[] from)
    {
        for (byte[] start = [.. prefix, .. from]; ;)
        {
            var addresses = Bags.List(table, start, prefix.Length, KeysPerScan + 1);
            foreach (var address in addresses.Take(KeysPerScan))
            {
                yield return address;
            }

            if (addresses.Count <= KeysPerScan)
            {
                yield break;
            }

            start = addresses[^1];
        }
    }

    /// <summary>Lists a multimap whose bags are at a prefix and a length-prefixed key: its keys, or with a counter its entries.</summary>
    /// <param name="count">How many values some bytes hold.</param>
    public static byte[]? ReadMap(Table table, byte[] prefix, ReadOnlySpan<byte> continuation, ByteBuffer page, Func<ReadOnlySpan<byte>, int>? count)
    {
        foreach (var address in Addresses(table, prefix, continuation.ToArray()))
        {
            if (page.Length >= BundleHandler.PageBytes)
            {
                return address[prefix.Length..];
            }

            page.Write(new ByteReader(address.AsSpan(prefix.Length)).ReadLengthPrefixed());
            if (count is not null)
            {
                page.WriteInt32(0);
                var start = page.Length;
                Bags.Read(table, address, 0, page, int.MaxValue);
                BinaryPrimitives.WriteInt32BigEndian(page.Span[(start - sizeof(int))..], count(page.Span[start..]));
            }
        }

        return null;
    }

    public static int Count(WireCoder coder, ReadOnlySpan<byte> values)
    {
        var count = 0;
        for (var reader = new ByteReader(values); !reader.AtEnd && !reader.Read(coder).IsEmpty; count++)
        {
        }

        return count;
    }
}
