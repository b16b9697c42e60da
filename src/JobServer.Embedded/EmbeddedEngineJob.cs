using System.Collections.Concurrent;
using JobServer.Execution;
using JobServer.Harness;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Worker;
using Microsoft.Extensions.Logging;

namespace JobServer.Embedded;

/// <summary>
/// One job on the <see cref="EmbeddedEngine"/>. Each task runs on a thread of its own, and its output stays in this
/// process until its step is released. Output is therefore never lost or computed twice. Any thread may call it.
/// </summary>
internal sealed class EmbeddedEngineJob : IEngineJob, IArtifactSource
{
    /// <summary>The same as Spark's default for <c>spark.task.maxFailures</c>.</summary>
    private const int MaxAttempts = 4;

    private const int MinKeyGroups = 32;
    private const int KeyGroupsPerSlot = 4;

    private readonly EmbeddedEngine _engine;
    private readonly ExecutionRequest _request;
    private readonly ILogger _log;
    private readonly TaskRunner _taskRunner;
    private readonly ScratchSpace _scratch;
    private readonly StoreRetries _storeRetries;

    /// <summary>By step: its tasks, in order.</summary>
    private readonly ConcurrentDictionary<long, FinishedTask[]> _steps = new();

    /// <summary>By name: the local path of each broadcast.</summary>
    private readonly ConcurrentDictionary<string, string> _broadcasts = new();

    public EmbeddedEngineJob(EmbeddedEngine engine, ExecutionRequest request, IFileStore store, Action<WorkerEvent> events)
    {
        _engine = engine;
        _request = request;
        _log = JobLogger.ForEvents(LogSources.Coordinator, events, engine.Time);
        _taskRunner = engine.Runtime.OpenJob(request.Spec, this, events);
        _scratch = new ScratchSpace(engine.Options.ScratchFolders);
        _storeRetries = new StoreRetries(_log, engine.Time);
        Store = store;

        var keyGroups = Math.Max(MinKeyGroups, KeyGroupsPerSlot * Slots);
        Traits = new EngineTraits("embedded", keyGroups, Distributed: false, UiAddress: "");
    }

    public EngineTraits Traits { get; }

    public int Slots => _engine.Options.Slots;

    public IFileStore Store { get; }

    public string? Find(string sha256) => _request.Artifacts.GetValueOrDefault(sha256);

    public async Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel)
    {
        using var scope = new FailFastScope(cancel);
        var runs = new List<Task<FinishedTask>>();
        foreach (var spec in step.Tasks)
        {
            runs.Add(scope.Watch(RunTaskAsync(spec, scope.Token)));
        }

        // Wait for every task even after a failure, so that the output of those that succeeded can be freed.
        Task allEnded = Task.WhenAll(runs);
        await allEnded.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        _steps[step.Id] = [.. runs.Where(run => run.IsCompletedSuccessfully).Select(run => run.Result)];
        if (!allEnded.IsCompletedSuccessfully)
        {
            Release(step.Id);
            scope.ThrowIfFailed();
        }

        return ReportsOf(step.Id);
    }

    public Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel) =>
        Task.FromResult<IReadOnlyList<TaskReport>>(ReportsOf(step));

    public Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel) =>
        Task.Run(() => Collect(buckets, consume, cancel), cancel);

    public Task BroadcastAsync(string name, string localPath, CancellationToken cancel)
    {
        _broadcasts[name] = localPath;
        return Task.CompletedTask;
    }

    public void Release(long step)
    {
        if (!_steps.TryRemove(step, out var tasks))
        {
            return;
        }

        foreach (var task in tasks)
        {
            task.Output.Dispose();
        }
    }

    public Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        foreach (var name in commit.DeadFiles)
        {
            _broadcasts.TryRemove(name, out _);
        }

        return _taskRunner.CommitAsync(commit, cancel);
    }

    public void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics)
    {
        // This engine has no monitoring of its own. The server reads the metrics from the coordinator.
    }

    public async ValueTask DisposeAsync()
    {
        foreach (var step in _steps.Keys)
        {
            Release(step);
        }

        await _taskRunner.DisposeAsync();
        _scratch.Dispose();
    }

    private List<TaskReport> ReportsOf(long step) => [.. _steps[step].Select(task => task.Report)];

    private void Collect(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        using var block = new ByteBuffer();
        var reader = new BucketReader(_steps, buckets);
        while (reader.Read(block))
        {
            cancel.ThrowIfCancellationRequested();
            consume(block.Span);
            block.Clear();
        }
    }

    private async Task<FinishedTask> RunTaskAsync(TaskSpec spec, CancellationToken cancel)
    {
        using var slot = await _engine.Slots.TakeAsync(this, cancel);
        for (var attempt = 1; ; attempt++)
        {
            try
            {
                return await RunAttemptAsync(spec, cancel);
            }
            catch (FailureException e) when (e.Failure.Kind != Failure.Types.Kind.Fatal && attempt < MaxAttempts)
            {
                _log.Warn($"Task {spec.Index} is tried again, for attempt {attempt + 1} of {MaxAttempts}. {e.Message}");
            }
        }
    }

    private async Task<FinishedTask> RunAttemptAsync(TaskSpec spec, CancellationToken cancel)
    {
        var output = new BlockStore(_engine.BlockMemory, _scratch);
        try
        {
            // An attempt blocks for as long as it runs, so it must not take a thread of the pool.
            var host = new EmbeddedTaskHost(this, new BucketReader(_steps, spec.Reads), output, cancel);
            var report = await Task.Factory.StartNew(
                () => _taskRunner.Run(spec, host, cancel),
                cancel,
                TaskCreationOptions.LongRunning,
                TaskScheduler.Default);
            return new FinishedTask(report, output);
        }
        catch
        {
            output.Dispose();
            throw;
        }
    }

    /// <summary>Connects one attempt to its input, its output and the rest of the job.</summary>
    private sealed class EmbeddedTaskHost(EmbeddedEngineJob job, BucketReader input, BlockStore output, CancellationToken cancel)
        : ITaskHost
    {
        public IFileStore Store { get; } = new RetryingFileStore(job.Store, job._storeRetries, cancel);

        public Extent? InputOnDisk => input.OnDisk;

        public bool ReadInput(ByteBuffer block) => input.Read(block);

        public void WriteOutput(int bucket, ReadOnlySpan<byte> block) => output.Add(bucket, block);

        public void FetchBroadcast(string name, string localPath) => File.Copy(job._broadcasts[name], localPath);

        public IDisposable? TryBorrowSlot() => job._engine.Slots.TryTake(job);
    }
}
