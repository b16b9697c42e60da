using Google.Protobuf;
using JobServer.Model;

namespace JobServer.Harness.Transport;

/// <summary>
/// Walks the fields of a protobuf message in place, for the data and state streams. A generated parser would copy each payload into a
/// new array. Malformed bytes throw <see cref="InvalidDataException"/>.
/// </summary>
internal ref struct ProtobufFieldReader(ReadOnlySpan<byte> message)
{
    /// <summary>The tag of field 1 with wire type 0. There is no field 0.</summary>
    private const int MinTag = 8;

    private ByteReader _reader = new(message);

    public int FieldNumber { get; private set; }

    /// <summary>The value of a length-delimited field. It is empty for any other.</summary>
    public ReadOnlySpan<byte> Bytes { get; private set; }

    /// <summary>The value of a varint field. It is 0 for any other.</summary>
    public long Varint { get; private set; }

    public bool MoveNext()
    {
        if (_reader.AtEnd)
        {
            return false;
        }

        var tag = _reader.ReadVarint();
        if (tag is < MinTag or > uint.MaxValue)
        {
            throw new InvalidDataException("A message has a field with an impossible number.");
        }

        FieldNumber = WireFormat.GetTagFieldNumber((uint)tag);
        Bytes = default;
        Varint = 0;
        switch (WireFormat.GetTagWireType((uint)tag))
        {
            case WireFormat.WireType.Varint:
                Varint = _reader.ReadVarint();
                break;
            case WireFormat.WireType.LengthDelimited:
                Bytes = _reader.ReadLengthPrefixed();
                break;
            case WireFormat.WireType.Fixed64:
                _reader.Read(sizeof(long));
                break;
            case WireFormat.WireType.Fixed32:
                _reader.Read(sizeof(int));
                break;
            default:
                throw new InvalidDataException("A message has a field of an unknown wire type.");
        }

        return true;
    }
}
