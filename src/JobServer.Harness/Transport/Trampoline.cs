using System.IO.Pipelines;
using System.Runtime.CompilerServices;
using Microsoft.AspNetCore.Hosting.Server;

namespace JobServer.Harness.Transport;

/// <summary>
/// Keeps a state request on one thread, from the socket and back. Kestrel would hand it to the thread pool three times, and those
/// wake-ups are most of its cost. Work that Kestrel schedules within a <see cref="Scope"/> is queued, and runs on the same thread when
/// the scope ends. Only speed depends on this: outside a scope, all work goes to the thread pool as usual.
/// </summary>
/// <remarks>
/// <para>A state request takes these steps, all on the thread of its <see cref="ThreadConnection"/>:</para>
/// <list type="number">
/// <item>The thread opens a scope and flushes the received bytes to Kestrel, which copies them into the pipe of their stream.</item>
/// <item>That pipe schedules the stream's handler through <see cref="StreamScheduler"/>, which queues it.</item>
/// <item>The scope ends and runs the handler, which writes the answer and so wakes Kestrel's write loop.</item>
/// <item>The write loop is resumed through <see cref="WriteLoopContext"/>, which queues it too. It runs next, and sends.</item>
/// </list>
/// <para>
/// The work is queued, and not simply run at once, because Kestrel schedules it while it holds locks of its own. A handler that ran
/// there could deadlock: it would hold Kestrel's lock and wait for a lock of its task, while the task's thread holds that lock and waits
/// for Kestrel's in order to write the bundle's input.
/// </para>
/// </remarks>
internal static class Trampoline
{
    private const string InKestrel = ", Microsoft.AspNetCore.Server.Kestrel.Core";
    private const string ServerType = "Microsoft.AspNetCore.Server.Kestrel.Core.KestrelServerImpl" + InKestrel;
    private const string ServiceContextType = "Microsoft.AspNetCore.Server.Kestrel.Core.Internal.ServiceContext" + InKestrel;

    private static readonly WriteLoopContext SharedWriteLoopContext = new();

    [ThreadStatic]
    private static Queue<(Action<object?> Callback, object? State)>? _deferred;

    [ThreadStatic]
    private static int _openScopes;

    /// <summary>Whether this thread reads a connection. All the streams of that connection wait while it does anything else.</summary>
    [field: ThreadStatic]
    public static bool OnConnectionThread { get; set; }

    /// <summary>
    /// Has the pipes of Kestrel's streams schedule their work here. Kestrel has no public setting for that, and a later version may lack
    /// the private one. The test State_is_served_on_the_connections_thread_and_data_never_is would then fail.
    /// </summary>
    public static void Install(IServer kestrel)
    {
        try
        {
            SetScheduler(GetServiceContext(kestrel), new StreamScheduler());
        }
        catch (Exception e) when (e is MissingMemberException or TypeLoadException or InvalidCastException)
        {
            // The pipes stay on the thread pool, which is slower but correct.
        }
    }

    /// <summary>
    /// Wraps a connection's output so that each flush leaves <see cref="WriteLoopContext"/> as the thread's synchronization context.
    /// Kestrel's write loop flushes the output, and so captures that context at its next <c>await</c>.
    /// </summary>
    public static PipeWriter WrapOutput(PipeWriter output) => new ContextSetter(output);

    /// <summary>Undoes what a flush did, where code other than the write loop is about to <c>await</c>.</summary>
    public static void ClearWriteLoopContext() => SynchronizationContext.SetSynchronizationContext(null);

    public static Scope Open()
    {
        _openScopes++;
        return default;
    }

    [UnsafeAccessor(UnsafeAccessorKind.Method, Name = "get_ServiceContext")]
    [return: UnsafeAccessorType(ServiceContextType)]
    private static extern object GetServiceContext([UnsafeAccessorType(ServerType)] object server);

    [UnsafeAccessor(UnsafeAccessorKind.Method, Name = "set_Scheduler")]
    private static extern void SetScheduler([UnsafeAccessorType(ServiceContextType)] object serviceContext, PipeScheduler scheduler);

    private static void DeferOrQueue(bool defer, Action<object?> callback, object? state)
    {
        if (defer)
        {
            _deferred ??= new();
            _deferred.Enqueue((callback, state));
        }
        else
        {
            ThreadPool.UnsafeQueueUserWorkItem(callback, state, preferLocal: false);
        }
    }

    /// <summary>Disposing it runs the work that was deferred on this thread, and any that this work defers in turn.</summary>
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
                _openScopes--;
            }
        }
    }

    /// <summary>Schedules what the pipe of a stream wakes, which may be a state handler. It defers only on a connection's thread.</summary>
    /// <remarks>
    /// A task's thread opens scopes too, when it writes a bundle's input, and its write may wake a state stream that was waiting to send.
    /// If that stream went on there, it could deadlock: the task's thread, which may hold a lock of its task, would wait for the bundle's
    /// <see cref="Bundles.StateReceiver"/>, while another state stream holds that receiver and waits for the task's lock.
    /// </remarks>
    private sealed class StreamScheduler : PipeScheduler
    {
        public override void Schedule(Action<object?> action, object? state) =>
            DeferOrQueue(defer: _openScopes > 0 && OnConnectionThread, action, state);
    }

    /// <summary>Resumes Kestrel's write loop. That loop runs no handler, so it is deferred on any thread that has a scope open.</summary>
    private sealed class WriteLoopContext : SynchronizationContext
    {
        public override void Post(SendOrPostCallback d, object? state) => DeferOrQueue(defer: _openScopes > 0, Resume, (d, state));

        private static void Resume(object? work)
        {
            var posted = ((SendOrPostCallback Callback, object? State))work!;
            SetSynchronizationContext(SharedWriteLoopContext);
            posted.Callback(posted.State);
        }
    }

    private sealed class ContextSetter(PipeWriter output) : PipeWriter
    {
        public override bool CanGetUnflushedBytes => output.CanGetUnflushedBytes;

        public override long UnflushedBytes => output.UnflushedBytes;

        public override ValueTask<FlushResult> FlushAsync(CancellationToken cancellationToken = default)
        {
            var flush = output.FlushAsync(cancellationToken);
            SynchronizationContext.SetSynchronizationContext(SharedWriteLoopContext);
            return flush;
        }

        public override void Advance(int bytes) => output.Advance(bytes);

        public override Memory<byte> GetMemory(int sizeHint = 0) => output.GetMemory(sizeHint);

        public override Span<byte> GetSpan(int sizeHint = 0) => output.GetSpan(sizeHint);

        public override void CancelPendingFlush() => output.CancelPendingFlush();

        public override void Complete(Exception? exception = null) => output.Complete(exception);
    }
}
