using System.Buffers.Binary;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>Tells that a key is not in a run without reading it, and is wrong the other way about one time in a hundred.</summary>
internal static class BloomFilter
{
    public const int WordBytes = 8;

    private const int BitsPerKey = 12;
    private const int MaxBytes = 16 << 20;

    public static byte[] Create(long keys) => new byte[Math.Clamp(keys * BitsPerKey / 8, WordBytes, MaxBytes) / WordBytes * WordBytes];

    public static void Add(Span<byte> filter, ulong hash)
    {
        var word = Word(filter, hash);
        BinaryPrimitives.WriteUInt64LittleEndian(filter[word..], BinaryPrimitives.ReadUInt64LittleEndian(filter[word..]) | Bits(hash));
    }

    public static bool MayHold(ReadOnlySpan<byte> filter, ulong hash) => (~BinaryPrimitives.ReadUInt64LittleEndian(filter[Word(filter, hash)..]) & Bits(hash)) == 0;

    /// <summary>All of a key's bits are in one word, so that a look-up costs one trip to memory.</summary>
    private static int Word(ReadOnlySpan<byte> filter, ulong hash) => (int)((hash >> 32) * (ulong)(filter.Length / WordBytes) >> 32) * WordBytes;

    /// <summary>Five of the word's bits, each chosen by six of the hash's lower half.</summary>
    private static ulong Bits(ulong hash) => (1UL << (int)hash) | (1UL << (int)(hash >> 6)) | (1UL << (int)(hash >> 12)) | (1UL << (int)(hash >> 18)) | (1UL << (int)(hash >> 24));
}
