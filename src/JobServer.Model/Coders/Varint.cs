using System.Runtime.CompilerServices;

namespace JobServer.Model.Coders;

/// <summary>
/// Beam's variable-length integers: seven bits in each byte, lowest first, with the top bit set in every byte but the last.
/// There is no zigzag step, so a negative number takes ten bytes. See
/// https://github.com/apache/beam/blob/master/sdks/java/core/src/main/java/org/apache/beam/sdk/util/VarInt.java
/// </summary>
internal static class Varint
{
    public const int BitsPerByte = 7;
    public const int ContinuationBit = 0x80;

    private const int ValueBits = 0x7F;
    private const int MaxShift = 63;

    /// <returns>The position after the number, or <see cref="WireCoder.Incomplete"/>.</returns>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static int Read(ReadOnlySpan<byte> bytes, int position, out long value)
    {
        // Most varints are lengths that fit in one byte, so only that case is inlined.
        if ((uint)position < (uint)bytes.Length && bytes[position] < ContinuationBit)
        {
            value = bytes[position];
            return position + 1;
        }

        return ReadSeveralBytes(bytes, position, out value);
    }

    private static int ReadSeveralBytes(ReadOnlySpan<byte> bytes, int position, out long value)
    {
        value = 0;
        for (var shift = 0; (uint)position < (uint)bytes.Length; shift += BitsPerByte)
        {
            if (shift > MaxShift)
            {
                throw new InvalidDataException("A varint is longer than ten bytes.");
            }

            var next = bytes[position++];
            value |= (long)(next & ValueBits) << shift;
            if (next < ContinuationBit)
            {
                return position;
            }
        }

        return WireCoder.Incomplete;
    }
}
