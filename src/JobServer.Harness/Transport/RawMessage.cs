using System.Buffers;
using Grpc.Core;
using JobServer.Model;

namespace JobServer.Harness.Transport;

/// <param name="message">Is valid during the call only.</param>
internal delegate void MessageHandler(ReadOnlySpan<byte> message);

/// <summary>
/// A message of the data or state stream, as bytes. Those streams carry the job's elements, so they do without generated message
/// classes, which would copy every payload into a new array.
/// </summary>
/// <remarks>
/// An outgoing message is <see cref="Head"/> followed by <see cref="Tail"/>. An incoming one is never stored: its bytes are valid only
/// while the marshaller runs, so the marshaller itself calls the handler that <see cref="HandleIncomingWith"/> has set.
/// </remarks>
internal sealed class RawMessage : IDisposable
{
    /// <summary>A marshaller is shared by all calls and is told nothing of them, so the handler travels with the call's flow.</summary>
    private static readonly AsyncLocal<MessageHandler> IncomingHandler = new();

    /// <summary>What the library gets in place of a message that has been handled.</summary>
    private static readonly RawMessage Handled = new();

    public static Marshaller<RawMessage> Marshaller { get; } = new(Serialize, HandleInPlace);

    public ByteBuffer Head { get; } = new();

    /// <summary>The payload at the message's end, if that had to be produced before the fields in front of it.</summary>
    public ByteBuffer Tail { get; } = new();

    public int Length => Head.Length + Tail.Length;

    /// <summary>Sets the handler of each message that the calling async method goes on to read.</summary>
    public static void HandleIncomingWith(MessageHandler handler) => IncomingHandler.Value = handler;

    public void Dispose()
    {
        Head.Dispose();
        Tail.Dispose();
    }

    private static void Serialize(RawMessage message, SerializationContext context)
    {
        // Given the length first, the library lets the message be written straight into the response.
        context.SetPayloadLength(message.Length);
        var response = context.GetBufferWriter();
        response.Write(message.Head.Span);
        response.Write(message.Tail.Span);
        context.Complete();
    }

    private static RawMessage HandleInPlace(DeserializationContext context)
    {
        var handle = IncomingHandler.Value!;
        var payload = context.PayloadAsReadOnlySequence();
        if (payload.IsSingleSegment)
        {
            handle(payload.FirstSpan);
            return Handled;
        }

        var gathered = BufferPool.Rent(context.PayloadLength);
        try
        {
            payload.CopyTo(gathered);
            handle(gathered.AsSpan(0, context.PayloadLength));
            return Handled;
        }
        finally
        {
            BufferPool.Return(gathered);
        }
    }
}
