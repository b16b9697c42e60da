using System.Buffers;
using System.Buffers.Binary;
using System.Text;

namespace JobServer.Spark.Bridge.Messages;

/// <summary>Builds the body of a frame, in the encoding that <see cref="IBridgeMessage"/> describes. For one thread.</summary>
public sealed class PayloadWriter
{
    private readonly ArrayBufferWriter<byte> _body = new();

    private PayloadWriter()
    {
    }

    /// <summary>Encodes messages one after another, such as a header and what follows it.</summary>
    public static ReadOnlyMemory<byte> Encode(params ReadOnlySpan<IBridgeMessage> messages)
    {
        var writer = new PayloadWriter();
        foreach (var message in messages)
        {
            writer.Write(message);
        }

        return writer._body.WrittenMemory;
    }

    internal void Write(IBridgeMessage message) => message.WriteTo(this);

    internal void WriteInt32(int value)
    {
        BinaryPrimitives.WriteInt32BigEndian(_body.GetSpan(sizeof(int)), value);
        _body.Advance(sizeof(int));
    }

    internal void WriteInt64(long value)
    {
        BinaryPrimitives.WriteInt64BigEndian(_body.GetSpan(sizeof(long)), value);
        _body.Advance(sizeof(long));
    }

    internal void WriteFlag(bool value) => WriteInt32(value ? 1 : 0);

    internal void WriteText(string value) => WriteBytes(Encoding.UTF8.GetBytes(value));

    internal void WriteBytes(ReadOnlyMemory<byte> value)
    {
        WriteInt32(value.Length);
        WriteRest(value);
    }

    /// <summary>Writes a last field, which needs no length.</summary>
    internal void WriteRest(ReadOnlyMemory<byte> value) => _body.Write(value.Span);

    internal void WriteList<T>(IReadOnlyList<T> items, Action<T> writeItem)
    {
        WriteInt32(items.Count);
        foreach (var item in items)
        {
            writeItem(item);
        }
    }
}
