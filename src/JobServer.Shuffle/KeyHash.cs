using System.IO.Hashing;

namespace JobServer.Shuffle;

/// <summary>Hashes encoded keys. Checkpoints depend on the key group of a key, so it must never change.</summary>
public static class KeyHash
{
    public static ulong Of(ReadOnlySpan<byte> bytes) => XxHash3.HashToUInt64(bytes);

    /// <summary>Uses the hash's upper half, which leaves the lower for sorting within a group.</summary>
    public static int Group(ReadOnlySpan<byte> key, int groups) => (int)(((Of(key) >> 32) * (ulong)groups) >> 32);
}
