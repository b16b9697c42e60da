using System.Buffers.Binary;
using JobServer.Model;

namespace JobServer.Worker.State;

/// <summary>
/// The paging that all responses to state reads share. A continuation token holds a position and refers to nothing in the
/// worker's memory, so a harness may use the same one twice, as Java's does.
/// </summary>
internal static class StatePage
{
    /// <summary>A page ends with the first value that takes it to this size.</summary>
    public const int Bytes = 1 << 20;

    public static bool IsFull(ByteBuffer page) => page.Length >= Bytes;

    public static byte[] TokenFor(int position)
    {
        var token = new byte[sizeof(int)];
        BinaryPrimitives.WriteInt32BigEndian(token, position);
        return token;
    }

    /// <summary>The position that a token starts with. The request for the first page has no token.</summary>
    public static int PositionOf(ReadOnlySpan<byte> continuation) =>
        continuation.IsEmpty ? 0 : new ByteReader(continuation).ReadInt32();
}
