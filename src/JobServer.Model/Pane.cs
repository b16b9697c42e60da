using System.Runtime.CompilerServices;
using JobServer.Model.Coders;

namespace JobServer.Model;

/// <summary>When a pane fired, relative to the watermark passing its window. The numbers are those of the encoding.</summary>
public enum PaneTiming
{
    Early = 0,
    OnTime = 1,
    Late = 2,
    Unknown = 3,
}

/// <summary>Beam's PaneInfo: which firing of a trigger an element came from.</summary>
/// <remarks>
/// It is encoded as a byte of flags, and then as many of the two indices as the flags say, each a varint.
/// <code>
/// bit 7          bits 6-4           bits 3-2   bit 1     bit 0
/// has metadata   count of indices   timing     is last   is first
/// </code>
/// With no index, both are 0. With one, the on-time index is the same as the index, or -1 in an early pane. See WINDOWED_VALUE in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// Bit 7 says that length-prefixed metadata of the element follows, which the runner steps over. See ELEMENT_METADATA_MASK in
/// https://github.com/apache/beam/blob/master/sdks/java/core/src/main/java/org/apache/beam/sdk/transforms/windowing/PaneInfo.java
/// </remarks>
/// <param name="OnTimeIndex">The index among panes that are not early, or -1 for an early pane. Beam calls it non-speculative.</param>
public readonly record struct Pane(bool IsFirst, bool IsLast, PaneTiming Timing, long Index, long OnTimeIndex)
{
    /// <summary>The <see cref="OnTimeIndex"/> of an early pane.</summary>
    internal const long NoOnTimeIndex = -1;

    private const int IsFirstBit = 0x01;
    private const int IsLastBit = 0x02;
    private const int TimingShift = 2;
    private const int TimingMask = 0b11;
    private const int IndexCountShift = 4;
    private const int IndexCountMask = 0b111;
    private const int HasMetadataBit = 0x80;
    private const int MaxIndexCount = 2;

    /// <summary>The pane of an element that has not passed through a trigger.</summary>
    public static Pane NoFiring { get; } = new(IsFirst: true, IsLast: true, PaneTiming.Unknown, Index: 0, OnTimeIndex: 0);

    /// <summary>The pane of a window that fires once, when the watermark passes it.</summary>
    public static Pane OnTimeAndOnly { get; } = new(IsFirst: true, IsLast: true, PaneTiming.OnTime, Index: 0, OnTimeIndex: 0);

    /// <inheritdoc cref="WireCoder.Skip"/>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static int Skip(ReadOnlySpan<byte> bytes, int position)
    {
        if ((uint)position >= (uint)bytes.Length)
        {
            return WireCoder.Incomplete;
        }

        // Nearly every pane has neither indices nor metadata, so only that case is inlined.
        return bytes[position] < 1 << IndexCountShift ? position + 1 : SkipSeveralBytes(bytes, position);
    }

    public static Pane Read(ref ByteReader reader)
    {
        // Taking the whole pane first checks it, and steps over any metadata.
        var length = Skip(reader.Rest, 0);
        var encoded = new ByteReader(reader.Read(length));
        var flags = encoded.ReadByte();
        var timing = TimingOf(flags);
        var indexCount = IndexCountOf(flags);
        var index = indexCount > 0 ? encoded.ReadVarint() : 0;
        var impliedOnTimeIndex = timing == PaneTiming.Early ? NoOnTimeIndex : index;
        var onTimeIndex = indexCount > 1 ? encoded.ReadVarint() : impliedOnTimeIndex;
        return new Pane((flags & IsFirstBit) != 0, (flags & IsLastBit) != 0, timing, index, onTimeIndex);
    }

    public void Write(ByteBuffer output)
    {
        var indexCount = IndicesToWrite();
        var flags = (indexCount << IndexCountShift) | ((int)Timing << TimingShift);
        flags |= IsLast ? IsLastBit : 0;
        flags |= IsFirst ? IsFirstBit : 0;
        output.WriteByte((byte)flags);
        if (indexCount > 0)
        {
            output.WriteVarint(Index);
        }

        if (indexCount > 1)
        {
            output.WriteVarint(OnTimeIndex);
        }
    }

    internal static PaneTiming TimingOf(byte flags) => (PaneTiming)((flags >> TimingShift) & TimingMask);

    private static int IndexCountOf(byte flags) => (flags >> IndexCountShift) & IndexCountMask;

    private static int SkipSeveralBytes(ReadOnlySpan<byte> bytes, int position)
    {
        var flags = bytes[position++];
        var indexCount = IndexCountOf(flags);
        if (indexCount > MaxIndexCount)
        {
            throw new InvalidDataException($"0x{flags:X2} does not start a pane.");
        }

        for (var i = 0; i < indexCount; i++)
        {
            position = Varint.Read(bytes, position, out _);
        }

        if ((flags & HasMetadataBit) == 0)
        {
            return position;
        }

        position = Varint.Read(bytes, position, out var metadataLength);
        return WireCoder.SkipFixed(bytes, position, (int)Math.Min((ulong)metadataLength, int.MaxValue));
    }

    private int IndicesToWrite()
    {
        if (Index == 0 && OnTimeIndex == 0)
        {
            return 0;
        }

        var onTimeIndexIsImplied = Index == OnTimeIndex || Timing == PaneTiming.Early;
        return onTimeIndexIsImplied ? 1 : 2;
    }
}
