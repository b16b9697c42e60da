using System.Runtime.CompilerServices;
using JobServer.Model.Coders;

namespace JobServer.Model;

public enum PaneTiming
{
    Early,
    OnTime,
    Late,
    Unknown,
}

/// <summary>Which firing of a trigger an element came from.</summary>
/// <param name="OnTimeIndex">The index among panes that are not early; -1 for an early pane.</param>
public readonly record struct Pane(bool IsFirst, bool IsLast, PaneTiming Timing, long Index, long OnTimeIndex)
{
    private const int HasMetadata = 0x80;

    /// <summary>Of an element that no trigger has released.</summary>
    public static Pane NoFiring { get; } = new(true, true, PaneTiming.Unknown, 0, 0);

    /// <summary>Of a window that fires once, when the watermark passes it.</summary>
    public static Pane Only { get; } = new(true, true, PaneTiming.OnTime, 0, 0);

    /// <inheritdoc cref="WireCoder.Skip"/>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static int Skip(ReadOnlySpan<byte> bytes, int position) =>
        (uint)position >= (uint)bytes.Length ? WireCoder.Incomplete
        : bytes[position] < 0x10 ? position + 1
        : SkipIndexed(bytes, position);

    public static Pane Read(ref ByteReader reader)
    {
        var encoded = new ByteReader(reader.Read(Skip(reader.Rest, 0)));
        var flags = encoded.ReadByte();
        var timing = (PaneTiming)((flags >> 2) & 3);
        var indices = (flags >> 4) & 7;
        var index = indices > 0 ? encoded.ReadVarint() : 0;
        var onTimeIndex = indices > 1 ? encoded.ReadVarint() : timing == PaneTiming.Early ? -1 : index;
        return new Pane((flags & 1) != 0, (flags & 2) != 0, timing, index, onTimeIndex);
    }

    public void Write(ByteBuffer output)
    {
        var indices = Index == 0 && OnTimeIndex == 0 ? 0 : Index == OnTimeIndex || Timing == PaneTiming.Early ? 1 : 2;
        output.WriteByte((byte)((indices << 4) | ((int)Timing << 2) | (IsLast ? 2 : 0) | (IsFirst ? 1 : 0)));
        if (indices > 0)
        {
            output.WriteVarint(Index);
        }

        if (indices > 1)
        {
            output.WriteVarint(OnTimeIndex);
        }
    }

    private static int SkipIndexed(ReadOnlySpan<byte> bytes, int position)
    {
        var flags = bytes[position++];
        var indices = (flags >> 4) & 7;
        if (indices > 2)
        {
            throw new InvalidDataException($"0x{flags:X2} does not start a pane.");
        }

        for (; indices > 0; indices--)
        {
            position = Varint.Read(bytes, position, out _);
        }

        if ((flags & HasMetadata) == 0)
        {
            return position;
        }

        position = Varint.Read(bytes, position, out var length);
        return WireCoder.SkipFixed(bytes, position, (int)Math.Min((ulong)length, int.MaxValue));
    }
}
