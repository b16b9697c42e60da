using System.Buffers.Binary;
using JobServer.Model;

namespace JobServer.Storage.Tables;

/// <summary>
/// Append-only bags of bytes in a <see cref="Table"/>, of any size. User state, a window's values and side inputs are all kept in them.
/// A bag is known by its address, and no address may be a prefix of another.
/// </summary>
/// <remarks>
/// A bag is a head and any number of chunks. The key of each is the address, followed by a big-endian number:
/// <code>
/// address | -1   the head: the number of chunks (4), and then the tail, which is the bag's newest bytes
/// address | 0    the oldest chunk
/// address | 1    the next, and so on
/// </code>
/// An append adds to the tail, and a tail that gets too long becomes a chunk. So a small bag is a single entry, and appending to a large
/// one rewrites only its head. A chunk ends only where an append did, so a reader never gets part of a value.
/// </remarks>
public static class Bags
{
    private const int HeadNumber = -1;
    private const int NumberBytes = sizeof(int);
    private const int MaxTailBytes = 2 << 10;

    /// <summary>Keys for addresses shorter than this are built on the stack, which saves an allocation in each state request.</summary>
    private const int MaxStackAddressBytes = 256;

    /// <summary>Appends to a bag, and makes it if it does not exist, even if <paramref name="data"/> is empty.</summary>
    public static void Append(Table table, ReadOnlySpan<byte> address, ReadOnlySpan<byte> data)
    {
        var keyLength = address.Length + NumberBytes;
        var key = address.Length < MaxStackAddressBytes ? stackalloc byte[keyLength] : new byte[keyLength];
        address.CopyTo(key);
        TryReadHead(table, key, out var chunkCount, out var tail);
        if (tail.Length + data.Length > MaxTailBytes)
        {
            ReadOnlySpan<byte> chunk = tail.IsEmpty ? data : [.. tail, .. data];
            table.Put(WithNumber(key, chunkCount), chunk);
            chunkCount++;
            tail = [];
            data = [];
        }

        Span<byte> head = stackalloc byte[NumberBytes + tail.Length + data.Length];
        BinaryPrimitives.WriteInt32BigEndian(head, chunkCount);
        tail.CopyTo(head[NumberBytes..]);
        data.CopyTo(head[(NumberBytes + tail.Length)..]);
        table.Put(WithNumber(key, HeadNumber), head);
    }

    /// <summary>Appends a bag's bytes to <paramref name="output"/>, until that has <paramref name="enough"/> or the bag ends.</summary>
    /// <param name="chunk">0 to read from the start, or what the last call returned.</param>
    /// <returns>The chunk to go on from, or null at the end of the bag.</returns>
    public static int? Read(Table table, ReadOnlySpan<byte> address, int chunk, ByteBuffer output, int enough)
    {
        var keyLength = address.Length + NumberBytes;
        var key = address.Length < MaxStackAddressBytes ? stackalloc byte[keyLength] : new byte[keyLength];
        address.CopyTo(key);
        if (!TryReadHead(table, key, out var chunkCount, out var tail))
        {
            return null;
        }

        for (var number = chunk; number < chunkCount; number++)
        {
            if (output.Length >= enough)
            {
                return number;
            }

            output.Write(table.Get(WithNumber(key, number)));
        }

        output.Write(tail);
        return null;
    }

    /// <summary>Removes a bag, if it exists.</summary>
    public static void Clear(Table table, ReadOnlySpan<byte> address)
    {
        var keyLength = address.Length + NumberBytes;
        var key = address.Length < MaxStackAddressBytes ? stackalloc byte[keyLength] : new byte[keyLength];
        address.CopyTo(key);
        if (!TryReadHead(table, key, out var chunkCount, out _))
        {
            return;
        }

        table.Delete(WithNumber(key, HeadNumber));
        for (var number = 0; number < chunkCount; number++)
        {
            table.Delete(WithNumber(key, number));
        }
    }

    /// <summary>The addresses of up to <paramref name="maxCount"/> bags, in order, starting at <paramref name="from"/>.</summary>
    /// <param name="prefixLength">How much of <paramref name="from"/> the addresses must start with.</param>
    public static List<byte[]> List(Table table, ReadOnlySpan<byte> from, int prefixLength, int maxCount)
    {
        var addresses = new List<byte[]>();
        table.Scan(from, prefixLength, (key, _) =>
        {
            if (BinaryPrimitives.ReadInt32BigEndian(key[^NumberBytes..]) == HeadNumber)
            {
                addresses.Add(key[..^NumberBytes].ToArray());
            }

            return addresses.Count < maxCount;
        });
        return addresses;
    }

    /// <returns>False if there is no such bag. It then has no chunks and an empty tail.</returns>
    private static bool TryReadHead(Table table, scoped Span<byte> key, out int chunkCount, out ReadOnlySpan<byte> tail)
    {
        var head = table.Get(WithNumber(key, HeadNumber));
        if (head is null)
        {
            chunkCount = 0;
            tail = [];
            return false;
        }

        chunkCount = BinaryPrimitives.ReadInt32BigEndian(head);
        tail = head.AsSpan(NumberBytes);
        return true;
    }

    /// <summary>Overwrites the number at the end of a key, and returns the same key.</summary>
    private static Span<byte> WithNumber(Span<byte> key, int number)
    {
        BinaryPrimitives.WriteInt32BigEndian(key[^NumberBytes..], number);
        return key;
    }
}
