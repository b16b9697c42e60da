using System.Buffers.Binary;
using System.Net.Sockets;

namespace JobServer.Spark.Bridge.Connections;

/// <summary>Frames on a stream: a type byte, a length, and a body. One thread reads, and any may write. Calls block.</summary>
public sealed class FrameStream(Stream stream) : IDisposable
{
    private const int HeaderBytes = 5;
    private const int SmallBody = 1024;

    private readonly BufferedStream input = new(stream, 16 << 10);
    private readonly Lock writing = new();

    /// <summary>For a socket: how long a read may take.</summary>
    public int ReadTimeout
    {
        set => stream.ReadTimeout = value;
    }

    /// <summary>Whether an exception only says that the other side, or this one, has closed the stream.</summary>
    public static bool IsClosure(Exception error) => error is IOException or SocketException or ObjectDisposedException or NotSupportedException;

    public (byte Type, int Length) ReadHeader(int limit = int.MaxValue)
    {
        Span<byte> header = stackalloc byte[HeaderBytes];
        input.ReadExactly(header);
        var length = BinaryPrimitives.ReadInt32BigEndian(header[1..]);
        return length < 0 || length > limit ? throw new IOException($"A frame claims to have {length} bytes.") : (header[0], length);
    }

    public void ReadBody(Span<byte> body) => input.ReadExactly(body);

    public (byte Type, PayloadReader Body) Read(int limit = int.MaxValue)
    {
        var (type, length) = ReadHeader(limit);
        var body = GC.AllocateUninitializedArray<byte>(length);
        ReadBody(body);
        return (type, new PayloadReader(body));
    }

    /// <param name="prefix">A few bytes that go before the body.</param>
    public void Write(byte type, ReadOnlySpan<byte> body, ReadOnlySpan<byte> prefix = default)
    {
        var small = body.Length <= SmallBody ? body : default;
        Span<byte> start = stackalloc byte[HeaderBytes + prefix.Length + small.Length];
        start[0] = type;
        BinaryPrimitives.WriteInt32BigEndian(start[1..], prefix.Length + body.Length);
        prefix.CopyTo(start[HeaderBytes..]);
        small.CopyTo(start[(HeaderBytes + prefix.Length)..]);
        lock (writing)
        {
            stream.Write(start);
            if (small.Length < body.Length)
            {
                stream.Write(body);
            }
        }
    }

    /// <summary>Ends any read or write that is waiting.</summary>
    public void Dispose() => stream.Dispose();
}
