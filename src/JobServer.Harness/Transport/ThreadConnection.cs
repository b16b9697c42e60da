using System.Buffers;
using System.IO.Pipelines;
using System.Net.Sockets;
using Microsoft.AspNetCore.Connections;
using Microsoft.AspNetCore.Connections.Features;
using Microsoft.AspNetCore.Http.Features;

namespace JobServer.Harness.Transport;

/// <summary>
/// A connection for Kestrel that is read by a thread of its own, and written by whoever flushes. A harness makes state requests
/// one at a time, and waking threads is most of their cost: the standard transport wakes its poller and then the thread pool.
/// The socket is never used asynchronously, which would enrol it with that poller.
/// </summary>
internal sealed class ThreadConnection : ConnectionContext, IMemoryPoolFeature
{
    private const int MaxBuffered = 1 << 20;

    private readonly CancellationTokenSource _closed = new();
    private readonly Socket _socket;
    private readonly DirectSocket _direct;
    private readonly Pipe _input;
    private readonly Pipe _output;
    private readonly Task _sending;
    private readonly Task _receiving;

    public ThreadConnection(Socket socket, MemoryPool<byte> memory)
    {
        (_socket, LocalEndPoint, RemoteEndPoint) = (socket, socket.LocalEndPoint, socket.RemoteEndPoint);
        _direct = new DirectSocket(socket);
        _input = new Pipe(new PipeOptions(memory, PipeScheduler.Inline, PipeScheduler.ThreadPool, MaxBuffered, MaxBuffered / 2, useSynchronizationContext: false));
        _output = new Pipe(new PipeOptions(memory, PipeScheduler.Inline, PipeScheduler.ThreadPool, MaxBuffered, MaxBuffered / 2, useSynchronizationContext: false));
        Features.Set<IMemoryPoolFeature>(this);
        (MemoryPool, ConnectionClosed) = (memory, _closed.Token);
        Transport = new Duplex(_input.Reader, Trampoline.Wrap(_output.Writer));
        _sending = SendAsync();
        _receiving = OnNewThread(Receive);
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
        await Task.WhenAll(_sending, _receiving).WaitAsync(TimeSpan.FromMilliseconds(250)).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        Shutdown(SocketShutdown.Both);
        await Task.WhenAll(_sending, _receiving);
        _socket.Dispose();
        _closed.Dispose();
        await base.DisposeAsync();
    }

    private static Task OnNewThread(Action blocking) => Task.Factory.StartNew(blocking, CancellationToken.None, TaskCreationOptions.LongRunning, TaskScheduler.Default);

    private void Receive()
    {
        var writer = _input.Writer;
        Trampoline.OnConnectionThread = true;
        try
        {
            for (var wanted = true; _direct.Receive(writer.GetSpan(4096)) is > 0 and var count;)
            {
                if (!wanted)
                {
                    continue;
                }

                // Kestrel parses the frames, and state requests are answered, as the scope ends.
                writer.Advance(count);
                ValueTask<FlushResult> flush;
                using (Trampoline.Open())
                {
                    flush = writer.FlushAsync();
                }

                wanted = !(flush.IsCompleted ? flush.Result : flush.AsTask().Result).IsCompleted;
            }
        }
        catch (SocketException)
        {
            // The same as the end of the stream.
        }
        finally
        {
            writer.Complete();
            _closed.Cancel();
        }
    }

    private async Task SendAsync()
    {
        var reader = _output.Reader;
        try
        {
            for (var ended = false; !ended;)
            {
                var read = await reader.ReadAsync();
                foreach (var segment in read.Buffer)
                {
                    for (var rest = segment; !(rest = rest[_direct.TrySend(rest.Span)..]).IsEmpty;)
                    {
                        await OnNewThread(_direct.WaitForRoom).ConfigureAwait(false);
                    }
                }

                reader.AdvanceTo(read.Buffer.End);
                ended = read.IsCompleted || read.IsCanceled;
            }

            Shutdown(SocketShutdown.Send);
        }
        catch (SocketException)
        {
            Shutdown(SocketShutdown.Both);
        }
        finally
        {
            await reader.CompleteAsync();
        }
    }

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

    private sealed record Duplex(PipeReader Input, PipeWriter Output) : IDuplexPipe;
}
