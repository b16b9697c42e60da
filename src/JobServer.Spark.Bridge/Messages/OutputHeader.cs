using System.Buffers.Binary;

namespace JobServer.Spark.Bridge.Messages;

/// <summary>Starts a frame of output. The block follows it.</summary>
/// <remarks>There is one for every block, so it is a struct that can be written to the stack.</remarks>
public readonly record struct OutputHeader(int Bucket) : IBridgeMessage<OutputHeader>
{
    public const int Size = sizeof(int);

    public static OutputHeader ReadFrom(PayloadReader reader) => new(reader.ReadInt32());

    public void WriteTo(Span<byte> destination) => BinaryPrimitives.WriteInt32BigEndian(destination, Bucket);

    public void WriteTo(PayloadWriter writer)
    {
        var bytes = new byte[Size];
        WriteTo(bytes);
        writer.WriteRest(bytes);
    }
}
