using System.Buffers.Binary;

namespace JobServer.Storage.Tables;

/// <summary>
/// The Bloom filter of a <see cref="SortedRun"/>, which lets a look-up skip most runs that lack its key without reading them. About one
/// absent key in a hundred passes it. Filters are stored in checkpoints, so the choice of bits must not change.
/// </summary>
/// <remarks>
/// A filter is an array of little-endian 64-bit words. The upper half of a key's hash picks one word, and the lower half picks five
/// bits in it. With all of a key's bits in one word, a look-up costs at most one cache miss.
/// </remarks>
internal static class BloomFilter
{
    public const int WordBytes = sizeof(ulong);

    private const int BitsPerKey = 12;
    private const int MaxBytes = 16 << 20;
    private const int HalfBits = 32;

    /// <summary>It takes six bits of the hash to pick one of a word's 64.</summary>
    private const int BitIndexBits = 6;
    private const int BitIndexMask = (1 << BitIndexBits) - 1;

    public static byte[] Create(long keys)
    {
        var bytes = Math.Clamp(keys * BitsPerKey / 8, WordBytes, MaxBytes);
        var words = bytes / WordBytes;
        return new byte[words * WordBytes];
    }

    public static void Add(Span<byte> filter, ulong hash)
    {
        var word = filter[WordOffset(filter, hash)..];
        var bits = BinaryPrimitives.ReadUInt64LittleEndian(word) | BitsOf(hash);
        BinaryPrimitives.WriteUInt64LittleEndian(word, bits);
    }

    public static bool MayHold(ReadOnlySpan<byte> filter, ulong hash)
    {
        var word = BinaryPrimitives.ReadUInt64LittleEndian(filter[WordOffset(filter, hash)..]);
        var bits = BitsOf(hash);
        return (word & bits) == bits;
    }

    private static int WordOffset(ReadOnlySpan<byte> filter, ulong hash)
    {
        // This scales the upper half to the number of words, without a division.
        var words = (ulong)(filter.Length / WordBytes);
        var index = (int)(((hash >> HalfBits) * words) >> HalfBits);
        return index * WordBytes;
    }

    private static ulong BitsOf(ulong hash) => Bit(hash, 0) | Bit(hash, 1) | Bit(hash, 2) | Bit(hash, 3) | Bit(hash, 4);

    private static ulong Bit(ulong hash, int number) => 1UL << ((int)(hash >> (number * BitIndexBits)) & BitIndexMask);
}
