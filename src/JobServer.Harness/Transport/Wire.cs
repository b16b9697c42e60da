using System.Buffers.Binary;
using Google.Protobuf;
using JobServer.Model;

namespace JobServer.Harness.Transport;

/// <summary>Writes gRPC frames and protobuf fields by hand, for the messages that carry bulk data.</summary>
internal static class Wire
{
    /// <summary>A frame starts with a compression flag and a big-endian length.</summary>
    public const int FrameHeader = 5;

    /// <summary>A length that is filled in later is a varint padded to this size, which every protobuf reader accepts.</summary>
    public const int PaddedLength = 5;

    public static void WriteTag(this ByteBuffer buffer, int field) => buffer.WriteVarint((field << 3) | 2);

    public static void WriteField(this ByteBuffer buffer, int field, ReadOnlySpan<byte> value)
    {
        buffer.WriteTag(field);
        buffer.WriteLengthPrefixed(value);
    }

    /// <returns>What to pass to <see cref="EndField"/>.</returns>
    public static int BeginField(this ByteBuffer buffer, int field)
    {
        buffer.WriteTag(field);
        buffer.Extend(PaddedLength);
        return buffer.Length;
    }

    /// <summary>Ends a field, whose last <paramref name="following"/> bytes are sent after the buffer's.</summary>
    public static void EndField(this ByteBuffer buffer, int start, int following = 0)
    {
        var length = (uint)(buffer.Length - start + following);
        var target = buffer.Span.Slice(start - PaddedLength, PaddedLength);
        for (var i = 0; i < PaddedLength - 1; i++, length >>= 7)
        {
            target[i] = (byte)(length | 0x80);
        }

        target[^1] = (byte)length;
    }

    /// <returns>What to pass to <see cref="EndFrame"/>.</returns>
    public static int BeginFrame(this ByteBuffer buffer)
    {
        buffer.Extend(FrameHeader)[0] = 0;
        return buffer.Length;
    }

    public static void EndFrame(this ByteBuffer buffer, int start, int following = 0) =>
        BinaryPrimitives.WriteInt32BigEndian(buffer.Span[(start - 4)..], buffer.Length - start + following);

    public static byte[] Frame(IMessage message)
    {
        var frame = new byte[FrameHeader + message.CalculateSize()];
        BinaryPrimitives.WriteInt32BigEndian(frame.AsSpan(1), frame.Length - FrameHeader);
        message.WriteTo(frame.AsSpan(FrameHeader));
        return frame;
    }
}

/// <summary>Walks the fields of a protobuf message in place. Malformed bytes throw <see cref="InvalidDataException"/>.</summary>
internal ref struct FieldReader(ReadOnlySpan<byte> message)
{
    private ByteReader _reader = new(message);

    public int Field { get; private set; }

    /// <summary>The value of a length-delimited field; otherwise empty.</summary>
    public ReadOnlySpan<byte> Bytes { get; private set; }

    /// <summary>The value of a varint field; otherwise 0.</summary>
    public long Number { get; private set; }

    public bool Next()
    {
        if (_reader.AtEnd)
        {
            return false;
        }

        var tag = _reader.ReadVarint();
        if (tag is < 8 or > uint.MaxValue)
        {
            throw new InvalidDataException("A message has a field with an impossible number.");
        }

        Field = (int)(tag >> 3);
        Bytes = default;
        Number = 0;
        switch (tag & 7)
        {
            case 0:
                Number = _reader.ReadVarint();
                break;
            case 1:
                _reader.Read(8);
                break;
            case 2:
                Bytes = _reader.ReadLengthPrefixed();
                break;
            case 5:
                _reader.Read(4);
                break;
            default:
                throw new InvalidDataException("A message has a field of an unknown wire type.");
        }

        return true;
    }
}
