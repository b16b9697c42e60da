namespace JobServer.Shuffle.Keyed;

/// <summary>Tells that a key is not in a run without reading it, and is wrong the other way about one time in a hundred.</summary>
internal static class BloomFilter
{
    private const int BitsPerKey = 10;
    private const int Probes = 5;
    private const int MaxBytes = 16 << 20;

    public static byte[] Create(long keys) => new byte[Math.Clamp(keys * BitsPerKey / 8, 8, MaxBytes)];

    public static void Add(Span<byte> filter, ulong hash)
    {
        for (var probe = 0; probe < Probes; probe++)
        {
            var bit = Bit(filter.Length, hash, probe);
            filter[bit >> 3] |= (byte)(1 << (bit & 7));
        }
    }

    public static bool MayHold(ReadOnlySpan<byte> filter, ulong hash)
    {
        for (var probe = 0; probe < Probes; probe++)
        {
            var bit = Bit(filter.Length, hash, probe);
            if ((filter[bit >> 3] & (1 << (bit & 7))) == 0)
            {
                return false;
            }
        }

        return true;
    }

    private static int Bit(int bytes, ulong hash, int probe) => (int)(((uint)hash + ((uint)probe * (uint)(hash >> 32))) * (ulong)bytes * 8 >> 32);
}
