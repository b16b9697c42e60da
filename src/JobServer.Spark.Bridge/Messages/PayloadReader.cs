using System.Buffers.Binary;
using System.Text;

namespace JobServer.Spark.Bridge.Messages;

/// <summary>
/// Reads the body of a frame, in the encoding that <see cref="IBridgeMessage"/> describes. For one thread. Every method throws
/// <see cref="IOException"/> if the body is cut short.
/// </summary>
public sealed class PayloadReader(ReadOnlyMemory<byte> body)
{
    private ReadOnlyMemory<byte> _unread = body;

    public bool AtEnd => _unread.IsEmpty;

    /// <summary>Reads a body that holds one message.</summary>
    public static T Decode<T>(ReadOnlyMemory<byte> body)
        where T : IBridgeMessage<T> => T.ReadFrom(new PayloadReader(body));

    public T Read<T>()
        where T : IBridgeMessage<T> => T.ReadFrom(this);

    public ReadOnlyMemory<byte> ReadBytes() => Take(ReadInt32());

    internal int ReadInt32() => BinaryPrimitives.ReadInt32BigEndian(Take(sizeof(int)).Span);

    internal long ReadInt64() => BinaryPrimitives.ReadInt64BigEndian(Take(sizeof(long)).Span);

    internal bool ReadFlag() => ReadInt32() != 0;

    internal string ReadText() => Encoding.UTF8.GetString(ReadBytes().Span);

    internal ReadOnlyMemory<byte> ReadRest() => Take(_unread.Length);

    internal List<T> ReadList<T>(Func<T> readItem)
    {
        var count = ReadInt32();
        var items = new List<T>();
        for (var i = 0; i < count; i++)
        {
            items.Add(readItem());
        }

        return items;
    }

    /// <summary>Reads a list that is the last field, and so has no count.</summary>
    internal List<T> ReadToEnd<T>(Func<T> readItem)
    {
        var items = new List<T>();
        while (!AtEnd)
        {
            items.Add(readItem());
        }

        return items;
    }

    private ReadOnlyMemory<byte> Take(int length)
    {
        if (length < 0 || length > _unread.Length)
        {
            throw new IOException("A message of the Spark bridge is cut short.");
        }

        var taken = _unread[..length];
        _unread = _unread[length..];
        return taken;
    }
}
