using System.Buffers;
using System.Buffers.Binary;
using System.Text;

namespace JobServer.Spark.Bridge.Connections;

/// <summary>Writes the body of a frame for the Java bridge. Numbers are big-endian; text, bytes and lists start with their length.</summary>
public sealed class Fields
{
    private readonly ArrayBufferWriter<byte> body = new();

    public ReadOnlyMemory<byte> Body => body.WrittenMemory;

    public Fields Add(int value)
    {
        BinaryPrimitives.WriteInt32BigEndian(body.GetSpan(4), value);
        body.Advance(4);
        return this;
    }

    public Fields Add(long value) => Add((int)(value >> 32)).Add((int)value);

    public Fields Add(bool value) => Add(value ? 1 : 0);

    public Fields Add(string value) => Bytes(Encoding.UTF8.GetBytes(value));

    public Fields Add(IReadOnlyCollection<string> values) => values.Aggregate(Add(values.Count), (fields, value) => fields.Add(value));

    public Fields Bytes(ReadOnlySpan<byte> value) => Add(value.Length).Rest(value);

    /// <summary>The last field, which needs no length.</summary>
    public Fields Rest(ReadOnlySpan<byte> value)
    {
        body.Write(value);
        return this;
    }
}

/// <summary>Reads what <see cref="Fields"/> and its Java twin write.</summary>
public sealed class PayloadReader(ReadOnlyMemory<byte> body)
{
    public bool AtEnd => body.IsEmpty;

    public int Int() => BinaryPrimitives.ReadInt32BigEndian(Take(4).Span);

    public long Long() => BinaryPrimitives.ReadInt64BigEndian(Take(8).Span);

    public bool Flag() => Int() != 0;

    public ReadOnlyMemory<byte> Bytes() => Take(Int());

    public string Text() => Encoding.UTF8.GetString(Bytes().Span);

    public ReadOnlyMemory<byte> Rest() => Take(body.Length);

    private ReadOnlyMemory<byte> Take(int length)
    {
        if ((uint)length > body.Length)
        {
            throw new IOException("A message of the Spark bridge is cut short.");
        }

        var taken = body[..length];
        body = body[length..];
        return taken;
    }
}
