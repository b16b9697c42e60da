using System.Buffers;
using System.IO.Pipelines;
using System.Net.Sockets;
using Microsoft.AspNetCore.Connections;
using Microsoft.AspNetCore.Connections.Features;
using Microsoft.AspNetCore.Http.Features;

namespace JobServer.Harness.Transport;

/// <summary>
/// A connection for Kestrel that is read by a thread of its own, and written by whichever thread flushes it. A harness makes its state
/// requests one at a time, and waking threads is most of their cost: Kestrel's own transport wakes .NET's socket poller and then the
/// thread pool. With <see cref="Trampoline"/>, one thread takes a request from the socket and puts the answer back.
/// docs/architecture.md has the measurements.
/// </summary>
/// <remarks>The socket is never used asynchronously, because that would enrol it with the poller for good.</remarks>
internal sealed class ThreadConnection : ConnectionContext, IMemoryPoolFeature
{
    private const int MaxBufferedBytes = 1 << 20;
    private const int MinReceiveBytes = 4096;

    private static readonly TimeSpan GracefulCloseTimeout = TimeSpan.FromMilliseconds(250);

    private readonly CancellationTokenSource _closed = new();
    private readonly Socket _socket;
    private readonly Pipe _input;
    private readonly Pipe _output;
    private readonly Task _sending;
    private readonly Task _receiving;

    public ThreadConnection(Socket socket, MemoryPool<byte> memory)
    {
        // A send must never block the thread that flushes. .NET has one setting for both directions, so a receive polls first.
        _socket = socket;
        socket.Blocking = false;
        socket.NoDelay = true;
        LocalEndPoint = socket.LocalEndPoint;
        RemoteEndPoint = socket.RemoteEndPoint;
        MemoryPool = memory;
        ConnectionClosed = _closed.Token;
        Features.Set<IMemoryPoolFeature>(this);

        // Each pipe's reader runs on the thread that flushes its writer.
        var options = new PipeOptions(
            memory,
            readerScheduler: PipeScheduler.Inline,
            writerScheduler: PipeScheduler.ThreadPool,
            pauseWriterThreshold: MaxBufferedBytes,
            resumeWriterThreshold: MaxBufferedBytes / 2,
            useSynchronizationContext: false);
        _input = new Pipe(options);
        _output = new Pipe(options);
        Transport = new DuplexPipe(_input.Reader, Trampoline.WrapOutput(_output.Writer));
        _sending = SendLoopAsync();
        _receiving = RunOnNewThread(ReceiveLoop);
    }

    public override string ConnectionId { get; set; } = Guid.NewGuid().ToString("N");

    public override IFeatureCollection Features { get; } = new FeatureCollection();

    public override IDictionary<object, object?> Items { get; set; } = new ConnectionItems();

    public override IDuplexPipe Transport { get; set; }

    public MemoryPool<byte> MemoryPool { get; }

    public override void Abort(ConnectionAbortedException abortReason)
    {
        Shutdown(SocketShutdown.Both);
        _output.Reader.CancelPendingRead();
    }

    public override async ValueTask DisposeAsync()
    {
        await _input.Reader.CompleteAsync();
        await _output.Writer.CompleteAsync();

        // Closing with unread bytes would reset the connection, and the peer could lose the last that it was sent.
        var loops = Task.WhenAll(_sending, _receiving);
        await loops.WaitQuietlyAsync(GracefulCloseTimeout);
        Shutdown(SocketShutdown.Both);
        await loops;
        _socket.Dispose();
        _closed.Dispose();
        await base.DisposeAsync();
    }

    private static Task RunOnNewThread(Action blocking) =>
        Task.Factory.StartNew(blocking, CancellationToken.None, TaskCreationOptions.LongRunning, TaskScheduler.Default);

    private void ReceiveLoop()
    {
        Trampoline.OnConnectionThread = true;
        try
        {
            // Once Kestrel has stopped reading, what arrives is dropped, so that the socket closes with no unread bytes.
            var kestrelIsReading = true;
            while (true)
            {
                var count = Receive(_input.Writer.GetSpan(MinReceiveBytes));
                if (count == 0)
                {
                    return;
                }

                if (kestrelIsReading)
                {
                    kestrelIsReading = PassToKestrel(count);
                }
            }
        }
        catch (SocketException)
        {
            // To Kestrel this is the end of the stream. The calls on the connection report that they broke.
        }
        finally
        {
            _input.Writer.Complete();
            _closed.Cancel();
        }
    }

    /// <summary>Blocks until bytes arrive.</summary>
    /// <returns>0 once the stream has ended or broken.</returns>
    private int Receive(Span<byte> buffer)
    {
        while (true)
        {
            _socket.Poll(Timeout.InfiniteTimeSpan, SelectMode.SelectRead);
            var count = _socket.Receive(buffer, SocketFlags.None, out var error);
            if (error != SocketError.WouldBlock)
            {
                return Math.Max(count, 0);
            }
        }
    }

    /// <returns>Whether Kestrel is still reading.</returns>
    private bool PassToKestrel(int count)
    {
        _input.Writer.Advance(count);
        ValueTask<FlushResult> flush;
        using (Trampoline.Open())
        {
            // Kestrel parses the HTTP/2 frames within this call. State requests are answered as the scope ends.
            flush = _input.Writer.FlushAsync();
        }

        // If Kestrel is behind, this thread blocks, and TCP holds the harness back.
        var result = flush.IsCompleted ? flush.Result : flush.AsTask().Result;
        return !result.IsCompleted;
    }

    private async Task SendLoopAsync()
    {
        var reader = _output.Reader;
        try
        {
            var ended = false;
            while (!ended)
            {
                var read = await reader.ReadAsync();
                foreach (var segment in read.Buffer)
                {
                    await SendAllAsync(segment).ConfigureAwait(false);
                }

                reader.AdvanceTo(read.Buffer.End);
                ended = read.IsCompleted || read.IsCanceled;
            }

            Shutdown(SocketShutdown.Send);
        }
        catch (SocketException)
        {
            // This ends the receiving too, through which Kestrel learns of it.
            Shutdown(SocketShutdown.Both);
        }
        finally
        {
            await reader.CompleteAsync();
        }
    }

    private async ValueTask SendAllAsync(ReadOnlyMemory<byte> bytes)
    {
        var sent = SendWhatFits(bytes.Span);
        while (sent < bytes.Length)
        {
            // The wait blocks, so it gets a thread. The harness is behind, so the time that takes to start is not lost.
            await RunOnNewThread(WaitForRoom).ConfigureAwait(false);
            sent += SendWhatFits(bytes.Span[sent..]);
        }
    }

    private int SendWhatFits(ReadOnlySpan<byte> bytes)
    {
        var count = _socket.Send(bytes, SocketFlags.None, out var error);
        if (error is not (SocketError.Success or SocketError.WouldBlock))
        {
            throw new SocketException((int)error);
        }

        return Math.Max(count, 0);
    }

    private void WaitForRoom() => _socket.Poll(Timeout.InfiniteTimeSpan, SelectMode.SelectWrite);

    private void Shutdown(SocketShutdown how)
    {
        try
        {
            _socket.Shutdown(how);
        }
        catch (Exception e) when (e is SocketException or ObjectDisposedException)
        {
            // It is down already.
        }
    }

    private sealed record DuplexPipe(PipeReader Input, PipeWriter Output) : IDuplexPipe;
}
