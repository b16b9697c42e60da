using System.Buffers;
using System.IO.Pipelines;
using JobServer.Model;

namespace JobServer.Harness.Transport;

/// <summary>
/// The sending side of a stream that many threads share. Sending never blocks: what cannot go now waits in a backlog.
/// Senders of bulk data wait for <see cref="Room"/> first, which bounds the backlog at one message for each.
/// </summary>
internal sealed class Outbox : IDisposable
{
    private static readonly TimeSpan LastFlush = TimeSpan.FromMilliseconds(500);

    private readonly Lock _lock = new();
    private readonly ByteBuffer _backlog = new();
    private PipeWriter? _pipe;
    private TaskCompletionSource? _room;
    private Task _flush = Task.CompletedTask;
    private bool _busy = true;
    private bool _closed;

    /// <summary>Completes when the stream is open and has taken all that was sent. It never does once the stream is closed.</summary>
    public Task Room
    {
        get
        {
            lock (_lock)
            {
                return _busy || _closed ? (_room ??= new(TaskCreationOptions.RunContinuationsAsynchronously)).Task : Task.CompletedTask;
            }
        }
    }

    /// <summary>Sends whole frames, given in two parts.</summary>
    public void Send(ReadOnlySpan<byte> head, ReadOnlySpan<byte> tail = default)
    {
        lock (_lock)
        {
            if (_closed)
            {
                return;
            }

            if (_busy)
            {
                _backlog.Write(head);
                _backlog.Write(tail);
                return;
            }

            _pipe!.Write(head);
            _pipe!.Write(tail);
            Flush();
        }
    }

    /// <summary>Sends on this call for as long as <paramref name="read"/> runs.</summary>
    public async Task ServeAsync(GrpcCall call, Func<Task> read)
    {
        lock (_lock)
        {
            _pipe = call.Response;
            Resume();
        }

        try
        {
            await read();
        }
        finally
        {
            Dispose();
            await _flush.WaitAsync(LastFlush).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            if (!_flush.IsCompleted)
            {
                call.Abort();
            }
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _closed = true;
            _backlog.Dispose();
        }
    }

    private void Resume()
    {
        if (!_closed)
        {
            _pipe!.Write(_backlog.Span);
            _backlog.Dispose();
            Flush();
        }
    }

    private void Flush()
    {
        var flush = _pipe!.FlushAsync();
        if (flush.IsCompletedSuccessfully)
        {
            _ = flush.Result;
            Free();
        }
        else
        {
            _busy = true;
            _flush = AfterAsync(flush.AsTask());
        }
    }

    private void Free()
    {
        _busy = false;
        _room?.SetResult();
        _room = null;
    }

    private async Task AfterAsync(Task flush)
    {
        // A failed flush means a broken stream, which its reader reports.
        await flush.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing | ConfigureAwaitOptions.ForceYielding);
        lock (_lock)
        {
            if (_backlog.Length > 0)
            {
                Resume();
            }
            else
            {
                Free();
            }
        }
    }
}
