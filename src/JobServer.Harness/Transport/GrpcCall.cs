using System.Buffers;
using System.Buffers.Binary;
using System.Globalization;
using System.IO.Pipelines;
using Google.Protobuf;
using Grpc.Core;
using Microsoft.AspNetCore.Http;

namespace JobServer.Harness.Transport;

/// <returns>False to have the response flushed before the next message.</returns>
internal delegate bool MessageHandler(ReadOnlySpan<byte> message);

/// <summary>The server's side of one gRPC call, straight on Kestrel's pipes.</summary>
internal sealed class GrpcCall(HttpContext http)
{
    private long _reads;

    public PipeWriter Response { get; } = http.Response.BodyWriter;

    public string Method => http.Request.Path.Value ?? "";

    public string? WorkerId => http.Request.Headers["worker_id"] is { Count: > 0 } values ? values[0] : null;

    /// <summary>Grows whenever bytes arrive.</summary>
    public long Reads => Volatile.Read(ref _reads);

    /// <summary>Whether <see cref="PeekAsync"/> found that the client ended its side without a byte.</summary>
    public bool SentNothing { get; private set; }

    /// <summary>Sends the response headers.</summary>
    public async Task StartAsync() => await Response.FlushAsync();

    /// <summary>Hands over each message, until the client ends its side or <paramref name="stop"/> fires.</summary>
    /// <param name="limit">The most bytes in a message.</param>
    /// <param name="handle">Takes a message.</param>
    /// <param name="answers">
    /// The handler writes to <see cref="Response"/>, which is flushed once for each burst. The client is waiting for that,
    /// so the handler may run on the connection's thread. Other handlers never hold that thread up.
    /// </param>
    /// <param name="stop">Ends the reading quietly.</param>
    public async Task ReadAsync(long limit, MessageHandler handle, bool answers, CancellationToken stop)
    {
        var request = http.Request.BodyReader;
        using var frames = new FrameReader(limit);
        using var stopping = stop.Register(() =>
        {
            try
            {
                request.CancelPendingRead();
                if (answers)
                {
                    Response.CancelPendingFlush();
                }
            }
            catch (Exception error) when (error is IOException or OperationCanceledException or ObjectDisposedException)
            {
                // The client has hung up, which ends the read as well. Kestrel throws that at whoever touches the stream next.
            }
        });
        while (!stop.IsCancellationRequested)
        {
            var read = await request.ReadAsync(CancellationToken.None).ConfigureAwait(false);
            if (!answers && Trampoline.OnConnectionThread)
            {
                await Task.CompletedTask.ConfigureAwait(ConfigureAwaitOptions.ForceYielding);
            }

            var input = read.Buffer;
            _reads++;
            var paused = false;
            bool leftOver;
            try
            {
                paused = !Drain(frames, ref input, handle);
                leftOver = !input.IsEmpty;
            }
            finally
            {
                request.AdvanceTo(input.Start, paused ? input.Start : input.End);
            }

            if (answers && Response.UnflushedBytes > 0)
            {
                await Response.FlushAsync(CancellationToken.None).ConfigureAwait(false);
            }

            if (read.IsCompleted && !paused)
            {
                if (leftOver || frames.InMessage)
                {
                    throw new InvalidDataException("The stream ended in the middle of a message.");
                }

                return;
            }
        }
    }

    /// <summary>Waits for the start of the first message, which <see cref="ReadAsync"/> will still hand over whole.</summary>
    /// <returns>Up to <paramref name="most"/> bytes of it, or none if the client ends its side before that.</returns>
    public async Task<byte[]> PeekAsync(int most)
    {
        var request = http.Request.BodyReader;
        long examined = 0;
        while (true)
        {
            var read = await request.ReadAsync(CancellationToken.None).ConfigureAwait(false);
            var input = read.Buffer;
            var start = StartOfMessage(input, most);
            if (start is not null || read.IsCompleted)
            {
                SentNothing = input.IsEmpty;

                // The newest bytes stay unexamined, so that the next read does not wait for more.
                request.AdvanceTo(input.Start, input.GetPosition(examined));
                return start ?? [];
            }

            examined = input.Length;
            request.AdvanceTo(input.Start, input.End);
        }
    }

    /// <summary>Reads the request of a call that has just one.</summary>
    public async Task<T> ReadOneAsync<T>(MessageParser<T> parser, long limit)
        where T : class, IMessage<T>
    {
        T? request = null;
        await ReadAsync(limit, Take, answers: false, CancellationToken.None);
        return request ?? throw new InvalidDataException("The call has no request.");

        bool Take(ReadOnlySpan<byte> message)
        {
            request = request is null ? parser.ParseFrom(message) : throw new InvalidDataException("The call has two requests.");
            return true;
        }
    }

    public async Task WriteAsync(ReadOnlyMemory<byte> frames, CancellationToken cancel)
    {
        Response.Write(frames.Span);
        await Response.FlushAsync(cancel);
        http.RequestAborted.ThrowIfCancellationRequested();
    }

    public Task EndAsync(StatusCode status, string detail)
    {
        http.Response.AppendTrailer("grpc-status", ((int)status).ToString(CultureInfo.InvariantCulture));
        if (detail.Length > 0)
        {
            http.Response.AppendTrailer("grpc-message", Uri.EscapeDataString(detail));
        }

        return http.Response.CompleteAsync();
    }

    public void Abort() => http.Abort();

    /// <returns>Null if more bytes are needed.</returns>
    private static byte[]? StartOfMessage(ReadOnlySequence<byte> input, int most)
    {
        if (input.Length < Wire.FrameHeader)
        {
            return null;
        }

        var header = input.Slice(0, Wire.FrameHeader).ToArray();
        var wanted = Math.Min(BinaryPrimitives.ReadUInt32BigEndian(header.AsSpan(1)), most);
        var message = input.Slice(Wire.FrameHeader);
        return message.Length < wanted ? null : message.Slice(0, wanted).ToArray();
    }

    private static bool Drain(FrameReader frames, ref ReadOnlySequence<byte> input, MessageHandler handle)
    {
        // Kestrel may have left the trampoline's context here, and a handler's own awaits must not capture it.
        SynchronizationContext.SetSynchronizationContext(null);
        while (frames.TryRead(ref input, out var message))
        {
            if (!handle(message))
            {
                return false;
            }
        }

        return true;
    }
}
