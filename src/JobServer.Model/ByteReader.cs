using System.Buffers.Binary;
using JobServer.Model.Coders;

namespace JobServer.Model;

/// <summary>
/// Reads what <see cref="ByteBuffer"/> writes, without copying. Every method throws <see cref="InvalidDataException"/> if the bytes end
/// too soon, so it is safe on input from a harness or a damaged file.
/// </summary>
public ref struct ByteReader(ReadOnlySpan<byte> bytes)
{
    /// <summary>The bytes that have not been read yet.</summary>
    public ReadOnlySpan<byte> Rest { get; private set; } = bytes;

    public readonly bool AtEnd => Rest.IsEmpty;

    public ReadOnlySpan<byte> Read(int count)
    {
        // As an unsigned number, a negative count such as WireCoder.Incomplete is too large as well.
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

    public int ReadInt32() => BinaryPrimitives.ReadInt32BigEndian(Read(sizeof(int)));

    public long ReadTimestamp() => TimestampCoder.Read(Read(TimestampCoder.Size));

    public long ReadVarint()
    {
        var length = Varint.Read(Rest, 0, out var value);
        Read(length);
        return value;
    }

    /// <summary>
    /// Reads a varint that counts items of at least one byte each. A count that the remaining bytes cannot hold is refused,
    /// so the caller may allocate by it.
    /// </summary>
    public int ReadCount()
    {
        var count = ReadVarint();
        if ((ulong)count > (ulong)Rest.Length)
        {
            throw Truncated();
        }

        return (int)count;
    }

    public ReadOnlySpan<byte> ReadLengthPrefixed() => Read(ReadCount());

    internal static InvalidDataException Truncated() => new("The bytes end in the middle of a value.");
}
