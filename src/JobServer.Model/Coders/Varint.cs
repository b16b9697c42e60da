using System.Runtime.CompilerServices;

namespace JobServer.Model.Coders;

/// <summary>Base-128 integers, with negative numbers in ten bytes.</summary>
public static class Varint
{
    /// <returns>The position after the number, or <see cref="WireCoder.Incomplete"/>.</returns>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static int Read(ReadOnlySpan<byte> bytes, int position, out long value)
    {
        if ((uint)position < (uint)bytes.Length && bytes[position] < 0x80)
        {
            value = bytes[position];
            return position + 1;
        }

        return ReadLong(bytes, position, out value);
    }

    private static int ReadLong(ReadOnlySpan<byte> bytes, int position, out long value)
    {
        value = 0;
        for (var shift = 0; (uint)position < (uint)bytes.Length; shift += 7)
        {
            if (shift > 63)
            {
                throw new InvalidDataException("A varint is longer than ten bytes.");
            }

            var next = bytes[position++];
            value |= (long)(next & 0x7F) << shift;
            if (next < 0x80)
            {
                return position;
            }
        }

        return WireCoder.Incomplete;
    }
}
