using Google.Protobuf;
using JobServer.Model;

namespace JobServer.Harness.Transport;

/// <summary>Writes protobuf fields straight into a buffer, for the data and state streams, with no message object between.</summary>
internal static class ProtobufFieldWriter
{
    /// <summary>A length that is filled in later is a varint padded to this size, which every protobuf reader accepts.</summary>
    private const int PaddedLengthBytes = 5;

    private const int VarintBitsPerByte = 7;
    private const int VarintContinues = 0x80;

    public static void WriteBytesField(this ByteBuffer buffer, int fieldNumber, ReadOnlySpan<byte> value)
    {
        buffer.WriteBytesFieldHeader(fieldNumber, value.Length);
        buffer.Write(value);
    }

    /// <summary>Writes the tag and length of a field whose value is sent from elsewhere.</summary>
    public static void WriteBytesFieldHeader(this ByteBuffer buffer, int fieldNumber, int length)
    {
        buffer.WriteVarint(WireFormat.MakeTag(fieldNumber, WireFormat.WireType.LengthDelimited));
        buffer.WriteVarint(length);
    }

    public static void WriteTrueField(this ByteBuffer buffer, int fieldNumber)
    {
        buffer.WriteVarint(WireFormat.MakeTag(fieldNumber, WireFormat.WireType.Varint));
        buffer.WriteVarint(1);
    }

    /// <summary>Begins a length-delimited field whose length is not yet known.</summary>
    /// <returns>Where its value starts, to be passed to <see cref="EndField"/>.</returns>
    public static int BeginField(this ByteBuffer buffer, int fieldNumber)
    {
        buffer.WriteVarint(WireFormat.MakeTag(fieldNumber, WireFormat.WireType.LengthDelimited));
        buffer.Extend(PaddedLengthBytes);
        return buffer.Length;
    }

    /// <param name="bytesToFollow">How many bytes of the value are not in the buffer, but will be sent straight after it.</param>
    public static void EndField(this ByteBuffer buffer, int start, int bytesToFollow = 0)
    {
        var length = (uint)(buffer.Length - start + bytesToFollow);
        var varint = buffer.Span.Slice(start - PaddedLengthBytes, PaddedLengthBytes);
        for (var i = 0; i < PaddedLengthBytes - 1; i++)
        {
            varint[i] = (byte)(length | VarintContinues);
            length >>= VarintBitsPerByte;
        }

        varint[^1] = (byte)length;
    }
}
