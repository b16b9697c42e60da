using System.Diagnostics.CodeAnalysis;
using Grpc.Core;

namespace JobServer.Harness.Transport;

/// <summary>
/// The sending side of a control or data stream, which all the bundles of a harness share. gRPC allows one write at a time, so messages
/// wait in a queue here. Any thread may send, even before the harness has opened the stream, and sending never blocks.
/// </summary>
/// <remarks>
/// There is no writing thread. A sender that finds the outbox idle begins the write itself, and if that write has to wait, whichever
/// thread completes it goes on with the queue. Senders of bulk data wait for <see cref="WhenRoom"/> first, so each of them can overfill
/// the queue by only what it sends at once.
/// </remarks>
/// <param name="sizeOf">How many bytes a message counts for in the queue.</param>
internal sealed class Outbox<T>(Func<T, int> sizeOf) : IDisposable
    where T : class
{
    /// <summary>A sender that is ahead of its harness is woken only once for this much, since waking a thread is costly.</summary>
    private const int MaxQueuedBytes = 768 << 10;

    private static readonly TimeSpan LastWriteTimeout = TimeSpan.FromMilliseconds(500);

    private readonly Lock _lock = new();
    private readonly Queue<T> _queue = new();
    private readonly TaskCompletionSource _lastWriteEnded = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private IServerStreamWriter<T>? _stream;
    private TaskCompletionSource? _room;
    private long _queuedBytes;
    private bool _writing;
    private bool _closed;

    /// <returns>
    /// A task that completes when the queue has room, and never once the stream is closed. Its continuations run under the outbox's lock,
    /// so they must do no more than wake a thread.
    /// </returns>
    public Task WhenRoom()
    {
        lock (_lock)
        {
            if (_queuedBytes < MaxQueuedBytes && !_closed)
            {
                return Task.CompletedTask;
            }

            _room ??= new TaskCompletionSource();
            return _room.Task;
        }
    }

    /// <summary>Takes the message over, and disposes it when it has been written or dropped. A closed outbox drops it.</summary>
    public void Send(T message)
    {
        lock (_lock)
        {
            if (_closed)
            {
                Release(message);
                return;
            }

            _queue.Enqueue(message);
            _queuedBytes += sizeOf(message);
        }

        StartWritingIfIdle();
    }

    /// <summary>Writes to this call's responses for as long as <paramref name="readRequests"/> runs, and then closes the outbox.</summary>
    public async Task ServeAsync(IServerStreamWriter<T> responses, ServerCallContext call, Func<Task> readRequests)
    {
        try
        {
            await call.WriteResponseHeadersAsync(Metadata.Empty);
            lock (_lock)
            {
                _stream = responses;
            }

            StartWritingIfIdle();
            await readRequests();
        }
        finally
        {
            // Kestrel reuses a call's objects, so no write may be under way when this returns.
            Dispose();
            await _lastWriteEnded.Task.WaitQuietlyAsync(LastWriteTimeout);
            if (!_lastWriteEnded.Task.IsCompleted)
            {
                // The harness is not reading. Aborting the call ends the write.
                call.GetHttpContext().Abort();
                await _lastWriteEnded.Task;
            }
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _closed = true;
            while (_queue.TryDequeue(out var message))
            {
                Release(message);
            }

            if (!_writing)
            {
                _lastWriteEnded.TrySetResult();
            }
        }
    }

    private static void Release(T message) => (message as IDisposable)?.Dispose();

    private void StartWritingIfIdle()
    {
        lock (_lock)
        {
            if (_writing || _stream is null)
            {
                return;
            }

            _writing = true;
        }

        _ = WriteQueueAsync();
    }

    private async Task WriteQueueAsync()
    {
        while (TryTakeNext(out var message))
        {
            try
            {
                await BeginWrite(message).ConfigureAwait(false);
            }
            catch (Exception)
            {
                // The stream is broken. Its reader sees that too, and reports it.
                Dispose();
            }
            finally
            {
                Release(message);
            }
        }
    }

    /// <summary>
    /// The work that Kestrel defers runs as the scope ends, and includes the system call that sends the bytes. On a connection's thread it
    /// may also include a state handler. So the scope must never be open inside the outbox's lock, for which every other sender waits.
    /// </summary>
    private Task BeginWrite(T message)
    {
        using var scope = Trampoline.Open();
        return _stream!.WriteAsync(message);
    }

    /// <returns>False if there is nothing to write, in which case the outbox is idle again.</returns>
    private bool TryTakeNext([NotNullWhen(true)] out T? message)
    {
        lock (_lock)
        {
            if (!_queue.TryDequeue(out message))
            {
                _writing = false;
                if (_closed)
                {
                    _lastWriteEnded.TrySetResult();
                }

                return false;
            }

            _queuedBytes -= sizeOf(message);
            if (_queue.Count == 0)
            {
                _room?.SetResult();
                _room = null;
            }

            return true;
        }
    }
}
