using System.IO.Hashing;

namespace JobServer.Shuffle;

/// <summary>
/// The hash of encoded keys, which also serves for checksums. Checkpoints depend on it and on each key's group, so neither may change.
/// </summary>
public static class KeyHash
{
    private const int HalfBits = 32;

    public static ulong Of(ReadOnlySpan<byte> bytes) => XxHash3.HashToUInt64(bytes);

    /// <summary>The key group of a key. It depends only on the hash's upper half, which leaves the lower half for sorting.</summary>
    public static int Group(ReadOnlySpan<byte> key, int groups)
    {
        // Taking the upper half as a fraction of 2^32, and multiplying by it, avoids a division for each element.
        var upperHalf = Of(key) >> HalfBits;
        return (int)((upperHalf * (ulong)groups) >> HalfBits);
    }
}
