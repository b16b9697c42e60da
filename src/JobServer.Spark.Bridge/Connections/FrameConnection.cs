using System.Buffers.Binary;
using System.Net.Sockets;

namespace JobServer.Spark.Bridge.Connections;

/// <summary>A frame that has been read.</summary>
/// <param name="Kind">A value of one of the enums in FrameKinds.cs, according to who is at the other end.</param>
public readonly record struct BridgeFrame(byte Kind, ReadOnlyMemory<byte> Body);

/// <summary>
/// A connection to a JVM. Each frame on it is a byte for its kind, a 32-bit big-endian length, and a body of that length. One
/// thread reads, and any may write. Calls block.
/// </summary>
public sealed class FrameConnection(Stream stream) : IDisposable
{
    private const int HeaderBytes = sizeof(byte) + sizeof(int);
    private const int ReadBufferBytes = 16 << 10;

    // A body up to this size is copied behind its header, so that the frame takes one system call and one packet.
    private const int MaxInlineBodyBytes = 1024;

    private readonly BufferedStream _input = new(stream, ReadBufferBytes);
    private readonly Lock _writeLock = new();

    /// <summary>Whether an exception only says that the other side, or this one, has closed the stream.</summary>
    public static bool IsClosure(Exception error) =>
        error is IOException or SocketException or ObjectDisposedException or NotSupportedException;

    public BridgeFrame Read(int maxLength = int.MaxValue)
    {
        var (kind, length) = ReadHeader(maxLength);
        var body = GC.AllocateUninitializedArray<byte>(length);
        ReadBody(body);
        return new BridgeFrame(kind, body);
    }

    /// <summary>For a caller that has its own buffer. It must call <see cref="ReadBody"/> next.</summary>
    public (byte Kind, int Length) ReadHeader(int maxLength = int.MaxValue)
    {
        Span<byte> header = stackalloc byte[HeaderBytes];
        _input.ReadExactly(header);
        var length = BinaryPrimitives.ReadInt32BigEndian(header[1..]);
        if (length < 0 || length > maxLength)
        {
            throw new IOException($"A frame claims to have {length} bytes.");
        }

        return (header[0], length);
    }

    public void ReadBody(Span<byte> body) => _input.ReadExactly(body);

    /// <param name="prefix">A few bytes that go before the body, so that a large body need not be copied to make room for them.</param>
    public void Write(byte kind, ReadOnlySpan<byte> body, ReadOnlySpan<byte> prefix = default)
    {
        var isInline = body.Length <= MaxInlineBodyBytes;
        var inlineBody = isInline ? body : default;
        Span<byte> start = stackalloc byte[HeaderBytes + prefix.Length + inlineBody.Length];
        start[0] = kind;
        BinaryPrimitives.WriteInt32BigEndian(start[1..], prefix.Length + body.Length);
        prefix.CopyTo(start[HeaderBytes..]);
        inlineBody.CopyTo(start[(HeaderBytes + prefix.Length)..]);
        lock (_writeLock)
        {
            stream.Write(start);
            if (!isInline)
            {
                stream.Write(body);
            }
        }
    }

    /// <summary>Also ends any read or write that is waiting.</summary>
    public void Dispose() => stream.Dispose();

    internal void SetReadTimeout(int millis) => stream.ReadTimeout = millis;
}
