using System.Buffers;
using System.Buffers.Binary;

namespace JobServer.Harness.Transport;

/// <summary>
/// The five bytes before each gRPC message: a compression flag and a big-endian length. The guards read them to decide about a message
/// before the gRPC library buffers it.
/// </summary>
internal readonly record struct GrpcFrameHeader(bool IsCompressed, long MessageBytes)
{
    public const int Size = 5;

    /// <returns>False if the input does not yet hold a whole header.</returns>
    public static bool TryRead(in ReadOnlySequence<byte> input, out GrpcFrameHeader header)
    {
        if (input.Length < Size)
        {
            header = default;
            return false;
        }

        Span<byte> bytes = stackalloc byte[Size];
        input.Slice(0, Size).CopyTo(bytes);
        header = new GrpcFrameHeader(IsCompressed: bytes[0] != 0, BinaryPrimitives.ReadUInt32BigEndian(bytes[1..]));
        return true;
    }
}
