using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Worker.Files;
using JobServer.Worker.Tasks;

namespace JobServer.Worker;

/// <summary>
/// What all jobs in one process share: the Fn API's port, and the memory limit. The embedded engine has one, and so has each
/// Spark executor's worker. Any thread may call it.
/// </summary>
/// <remarks>
/// Running tasks share half the memory limit, and the indexes of state files take an eighth. The rest is for the engine's
/// blocks, messages in flight, and the garbage collector's slack.
/// </remarks>
public sealed class WorkerRuntime : IAsyncDisposable
{
    private const long MinTaskBytes = 2 << 20;
    private const long MaxTaskBytes = 1 << 30;
    private const long MinPooledBytes = 32 << 20;

    private readonly Lock _lock = new();
    private readonly long _bytesForTasks;
    private FnApiServer? _fnApi;
    private int _runningTasks;

    public WorkerRuntime(WorkerOptions options, TimeProvider time)
    {
        Options = options;
        Time = time;
        Runs = new RunCache(options.MemoryLimit / 8);
        _bytesForTasks = options.MemoryLimit / 2;

        // The pool keeps the buffers of tasks that have ended for the next ones.
        BufferPool.Large.Limit = Math.Max(MinPooledBytes, _bytesForTasks);
    }

    internal WorkerOptions Options { get; }

    internal TimeProvider Time { get; }

    internal RunCache Runs { get; }

    /// <param name="events">Takes the job's log lines, progress and hand-offs, from any thread.</param>
    public TaskRunner OpenJob(JobSpec job, IArtifactSource artifacts, Action<WorkerEvent> events) =>
        new(this, job, artifacts, events);

    public ValueTask DisposeAsync() => _fnApi?.DisposeAsync() ?? ValueTask.CompletedTask;

    /// <summary>Counts a task as running until <see cref="TaskEnded"/>, and returns its share of the memory.</summary>
    internal TaskMemory TaskStarted()
    {
        var running = Interlocked.Increment(ref _runningTasks);
        var share = _bytesForTasks / Math.Max(running, Options.Slots);
        return new TaskMemory(Math.Clamp(share, MinTaskBytes, MaxTaskBytes));
    }

    internal void TaskEnded() => Interlocked.Decrement(ref _runningTasks);

    /// <summary>The Fn API's server, which the first task that needs a harness starts.</summary>
    internal FnApiServer GetOrStartFnApi(CancellationToken cancel)
    {
        lock (_lock)
        {
            _fnApi ??= FnApiServer.StartAsync(Options.FnApi, cancel).GetAwaiter().GetResult();
            return _fnApi;
        }
    }
}
