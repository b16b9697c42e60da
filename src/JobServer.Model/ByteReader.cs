using System.Buffers.Binary;
using JobServer.Model.Coders;

namespace JobServer.Model;

/// <summary>Reads what <see cref="ByteBuffer"/> writes. Bytes that end too soon throw <see cref="InvalidDataException"/>.</summary>
public ref struct ByteReader(ReadOnlySpan<byte> bytes)
{
    public ReadOnlySpan<byte> Rest { get; private set; } = bytes;

    public readonly bool AtEnd => Rest.IsEmpty;

    public ReadOnlySpan<byte> Read(int count)
    {
        if ((uint)count > (uint)Rest.Length)
        {
            throw Truncated();
        }

        var taken = Rest[..count];
        Rest = Rest[count..];
        return taken;
    }

    /// <summary>Takes the bytes of one value.</summary>
    public ReadOnlySpan<byte> Read(WireCoder coder) => Read(coder.Skip(Rest, 0));

    public byte ReadByte() => Read(1)[0];

    public int ReadInt32() => BinaryPrimitives.ReadInt32BigEndian(Read(4));

    public long ReadTimestamp() => BinaryPrimitives.ReadInt64BigEndian(Read(8)) ^ long.MinValue;

    public long ReadVarint()
    {
        Read(Varint.Read(Rest, 0, out var value));
        return value;
    }

    /// <summary>Reads a varint that counts things, each of which takes at least a byte of the rest.</summary>
    public int ReadCount()
    {
        var count = ReadVarint();
        return (ulong)count <= (ulong)Rest.Length ? (int)count : throw Truncated();
    }

    public ReadOnlySpan<byte> ReadLengthPrefixed() => Read(ReadCount());

    internal static InvalidDataException Truncated() => new("The bytes end in the middle of a value.");
}
