using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Worker.Files;

namespace JobServer.Worker;

/// <summary>What all jobs in one process share: the Fn API's port, and the memory budget.</summary>
public sealed class WorkerRuntime : IAsyncDisposable
{
    private const long MinTaskMemory = 2 << 20;
    private const long MaxTaskMemory = 1 << 30;
    private const long MinPooled = 32 << 20;

    private readonly Lock _lock = new();
    private FnApiServer? _fnApi;
    private int _running;

    public WorkerRuntime(WorkerOptions options, TimeProvider time)
    {
        (Options, Time, Runs) = (options, time, new RunCache(options.MemoryLimit / 8));
        BufferPool.Large.Limit = Math.Max(MinPooled, options.MemoryLimit / 2);
    }

    internal WorkerOptions Options { get; }

    internal TimeProvider Time { get; }

    internal RunCache Runs { get; }

    public TaskRunner OpenJob(JobSpec job, IArtifactSource artifacts, Action<WorkerEvent> events) => new(this, job, artifacts, events);

    public ValueTask DisposeAsync() => _fnApi?.DisposeAsync() ?? ValueTask.CompletedTask;

    /// <summary>
    /// Counts a task in, and returns its bytes. Running tasks share half the limit, and summaries of state files an eighth.
    /// The rest is for the engine's blocks, messages in flight, and the garbage collector's slack.
    /// </summary>
    internal long TaskStarted() =>
        Math.Clamp(Options.MemoryLimit / 2 / Math.Max(Interlocked.Increment(ref _running), Options.Slots), MinTaskMemory, MaxTaskMemory);

    internal void TaskEnded() => Interlocked.Decrement(ref _running);

    /// <summary>Started by the first task that needs it.</summary>
    internal FnApiServer FnApi(CancellationToken cancel)
    {
        lock (_lock)
        {
            return _fnApi ??= FnApiServer.StartAsync(Options.FnApi, cancel).GetAwaiter().GetResult();
        }
    }
}
