using System.Buffers;
using System.IO.Pipelines;
using JobServer.Model;

namespace JobServer.Harness.Transport;

/// <summary>
/// The sending side of a stream that many threads share. Sending never blocks: what cannot go now waits in a backlog.
/// Senders of bulk data wait for <see cref="Room"/> first, so each may overfill the backlog by one message at most.
/// </summary>
internal sealed class Outbox : IDisposable
{
    /// <summary>A sender that is ahead is woken once for this much. Waking it costs more than copying.</summary>
    private const int BacklogBytes = 768 << 10;

    private static readonly TimeSpan LastFlush = TimeSpan.FromMilliseconds(500);

    private readonly Lock _lock = new();
    private readonly ByteBuffer _backlog = new();
    private PipeWriter? _pipe;
    private TaskCompletionSource? _room;
    private Task _flush = Task.CompletedTask;
    private bool _busy = true;
    private bool _closed;

    /// <summary>Completes when the backlog is short, and never once the stream is closed. Its continuations run under a lock.</summary>
    public Task Room
    {
        get
        {
            lock (_lock)
            {
                return _backlog.Length >= BacklogBytes || _closed ? (_room ??= new()).Task : Task.CompletedTask;
            }
        }
    }

    /// <summary>Sends whole frames, given in two parts.</summary>
    public void Send(ReadOnlySpan<byte> head, ReadOnlySpan<byte> tail = default)
    {
        using var scope = Trampoline.Open();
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
            FlushBacklog();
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

    private void FlushBacklog()
    {
        if (!_closed)
        {
            _pipe!.Write(_backlog.Span);
            _backlog.Dispose();
            Flush();
            _room?.SetResult();
            _room = null;
        }
    }

    private void Flush()
    {
        // A failed flush means a broken stream, which its reader reports.
        _flush = _pipe!.FlushAsync().AsTask();
        _busy = !_flush.IsCompleted;
        if (_busy)
        {
            _flush.ConfigureAwait(false).GetAwaiter().UnsafeOnCompleted(AfterFlush);
        }
    }

    private void AfterFlush()
    {
        using var scope = Trampoline.Open();
        lock (_lock)
        {
            _busy = false;
            if (_backlog.Length > 0)
            {
                FlushBacklog();
            }
        }
    }
}
