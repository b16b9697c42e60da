using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>
/// Bags of bytes in a table, of any size. A bag's head holds its number of chunks and a short tail, so a small bag is one entry,
/// and appending to a large one rewrites little. Chunks end only where an append did. No address may be a prefix of another.
/// </summary>
public static class Bags
{
    private const int Head = -1;
    private const int SuffixBytes = 4;
    private const int MaxTail = 2 << 10;
    private const int MaxOnStack = 256;

    public static void Append(Table table, ReadOnlySpan<byte> address, ReadOnlySpan<byte> data)
    {
        var key = address.Length < MaxOnStack ? stackalloc byte[address.Length + SuffixBytes] : new byte[address.Length + SuffixBytes];
        var chunks = Math.Max(0, ReadHead(table, address, key, out var tail));
        if (tail.Length + data.Length > MaxTail)
        {
            table.Put(At(key, chunks++), tail.IsEmpty ? data : [.. tail, .. data]);
            tail = data = [];
        }

        Span<byte> head = stackalloc byte[SuffixBytes + tail.Length + data.Length];
        BinaryPrimitives.WriteInt32BigEndian(head, chunks);
        tail.CopyTo(head[SuffixBytes..]);
        data.CopyTo(head[(SuffixBytes + tail.Length)..]);
        table.Put(At(key, Head), head);
    }

    /// <summary>Appends chunks to <paramref name="output"/> until it has <paramref name="enough"/> bytes.</summary>
    /// <returns>The chunk to go on from, or null at the end of the bag.</returns>
    public static int? Read(Table table, ReadOnlySpan<byte> address, int chunk, ByteBuffer output, int enough)
    {
        var key = address.Length < MaxOnStack ? stackalloc byte[address.Length + SuffixBytes] : new byte[address.Length + SuffixBytes];
        var chunks = ReadHead(table, address, key, out var tail);
        for (; chunk < chunks; chunk++)
        {
            if (output.Length >= enough)
            {
                return chunk;
            }

            output.Write(table.Get(At(key, chunk)));
        }

        output.Write(tail);
        return null;
    }

    public static void Clear(Table table, ReadOnlySpan<byte> address)
    {
        var key = address.Length < MaxOnStack ? stackalloc byte[address.Length + SuffixBytes] : new byte[address.Length + SuffixBytes];
        var chunks = ReadHead(table, address, key, out _);
        for (var chunk = Head; chunk < chunks; chunk++)
        {
            table.Delete(At(key, chunk));
        }
    }

    /// <summary>The addresses of up to <paramref name="most"/> bags, in order, that start with a prefix of <paramref name="from"/>.</summary>
    public static List<byte[]> List(Table table, ReadOnlySpan<byte> from, int prefixLength, int most)
    {
        var addresses = new List<byte[]>();
        table.Scan(from, prefixLength, (key, _) =>
        {
            if (BinaryPrimitives.ReadInt32BigEndian(key[^SuffixBytes..]) == Head)
            {
                addresses.Add(key[..^SuffixBytes].ToArray());
            }

            return addresses.Count < most;
        });
        return addresses;
    }

    /// <returns>The number of chunks, or -1 if there is no such bag.</returns>
    private static int ReadHead(Table table, ReadOnlySpan<byte> address, scoped Span<byte> key, out ReadOnlySpan<byte> tail)
    {
        address.CopyTo(key);
        var head = table.Get(At(key, Head));
        tail = head is null ? [] : head.AsSpan(SuffixBytes);
        return head is null ? -1 : BinaryPrimitives.ReadInt32BigEndian(head);
    }

    private static Span<byte> At(Span<byte> key, int chunk)
    {
        BinaryPrimitives.WriteInt32BigEndian(key[^SuffixBytes..], chunk);
        return key;
    }
}
