using System.Buffers.Binary;
using System.Runtime.CompilerServices;

namespace JobServer.Model.Coders;

/// <summary>
/// Beam's encoding of a timestamp: milliseconds in eight big-endian bytes, with the sign bit flipped so that the bytes sort as the
/// numbers do. The indexes of timers in a table rely on that order. See WINDOWED_VALUE in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </summary>
public static class TimestampCoder
{
    public const int Size = sizeof(long);

    private const long SignBit = long.MinValue;

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static long Read(ReadOnlySpan<byte> bytes) => BinaryPrimitives.ReadInt64BigEndian(bytes) ^ SignBit;

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    internal static void Write(Span<byte> bytes, long millis) => BinaryPrimitives.WriteInt64BigEndian(bytes, millis ^ SignBit);
}
