using System.IO.Pipelines;
using System.Runtime.CompilerServices;
using Microsoft.AspNetCore.Hosting.Server;

namespace JobServer.Harness.Transport;

/// <summary>
/// Keeps a state request on one thread from the socket and back. Kestrel hands it to the thread pool three times, and those
/// wake-ups are most of its cost. Work that Kestrel schedules within a <see cref="Scope"/> runs at the scope's end instead:
/// on the same thread, but clear of Kestrel's locks. Only speed depends on this; all else still goes to the thread pool.
/// </summary>
internal static class Trampoline
{
    private const string Kestrel = ", Microsoft.AspNetCore.Server.Kestrel.Core";
    private const string Server = "Microsoft.AspNetCore.Server.Kestrel.Core.KestrelServerImpl" + Kestrel;
    private const string Services = "Microsoft.AspNetCore.Server.Kestrel.Core.Internal.ServiceContext" + Kestrel;

    private static readonly WriteLoopContext Context = new();

    [ThreadStatic]
    private static Queue<(Action<object?> Callback, object? State)>? _deferred;

    [ThreadStatic]
    private static int _depth;

    /// <summary>This thread reads a connection, whose streams all wait while it does anything else.</summary>
    [field: ThreadStatic]
    public static bool OnConnectionThread { get; set; }

    /// <summary>Has Kestrel's pipes schedule here. It has no public setting for that, and a later version may lack this one.</summary>
    public static void Install(IServer kestrel)
    {
        try
        {
            SetScheduler(GetServices(kestrel), new Scheduler());
        }
        catch (Exception e) when (e is MissingMemberException or TypeLoadException or InvalidCastException)
        {
            // Its pipes stay on the thread pool.
        }
    }

    /// <summary>Wraps a connection's output. Kestrel's write loop flushes it, and then captures our context at its next <c>await</c>.</summary>
    public static PipeWriter Wrap(PipeWriter output) => new ContextSetter(output);

    public static Scope Open()
    {
        _depth++;
        return default;
    }

    [UnsafeAccessor(UnsafeAccessorKind.Method, Name = "get_ServiceContext")]
    [return: UnsafeAccessorType(Services)]
    private static extern object GetServices([UnsafeAccessorType(Server)] object server);

    [UnsafeAccessor(UnsafeAccessorKind.Method, Name = "set_Scheduler")]
    private static extern void SetScheduler([UnsafeAccessorType(Services)] object services, PipeScheduler scheduler);

    private static void Schedule(bool defer, Action<object?> callback, object? state)
    {
        if (defer)
        {
            (_deferred ??= new()).Enqueue((callback, state));
        }
        else
        {
            ThreadPool.UnsafeQueueUserWorkItem(callback, state, preferLocal: false);
        }
    }

    public readonly ref struct Scope : IDisposable
    {
        public void Dispose()
        {
            var context = SynchronizationContext.Current;
            try
            {
                while (_deferred is not null && _deferred.TryDequeue(out var work))
                {
                    work.Callback(work.State);
                    SynchronizationContext.SetSynchronizationContext(context);
                }
            }
            finally
            {
                _depth--;
            }
        }
    }

    /// <summary>What a pipe wakes may be a handler, which must not run on the thread of a bundle's writer.</summary>
    private sealed class Scheduler : PipeScheduler
    {
        public override void Schedule(Action<object?> action, object? state) => Trampoline.Schedule(_depth > 0 && OnConnectionThread, action, state);
    }

    private sealed class WriteLoopContext : SynchronizationContext
    {
        public override void Post(SendOrPostCallback d, object? state) => Schedule(_depth > 0, Resume, (d, state));

        private static void Resume(object? work)
        {
            var (callback, state) = ((SendOrPostCallback, object?))work!;
            SetSynchronizationContext(Context);
            callback(state);
        }
    }

    private sealed class ContextSetter(PipeWriter output) : PipeWriter
    {
        public override bool CanGetUnflushedBytes => output.CanGetUnflushedBytes;

        public override long UnflushedBytes => output.UnflushedBytes;

        public override ValueTask<FlushResult> FlushAsync(CancellationToken cancellationToken = default)
        {
            var flush = output.FlushAsync(cancellationToken);
            SynchronizationContext.SetSynchronizationContext(Context);
            return flush;
        }

        public override void Advance(int bytes) => output.Advance(bytes);

        public override Memory<byte> GetMemory(int sizeHint = 0) => output.GetMemory(sizeHint);

        public override Span<byte> GetSpan(int sizeHint = 0) => output.GetSpan(sizeHint);

        public override void CancelPendingFlush() => output.CancelPendingFlush();

        public override void Complete(Exception? exception = null) => output.Complete(exception);
    }
}
