using System.Collections.Concurrent;
using JobServer.Execution;
using JobServer.Harness;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Worker;
using Microsoft.Extensions.Logging;

namespace JobServer.Embedded;

internal sealed class EmbeddedEngineJob : IEngineJob, IArtifactSource
{
    private const int AttemptsWhenLost = 4;

    private readonly EmbeddedEngine _engine;
    private readonly ExecutionRequest _job;
    private readonly ILogger _log;
    private readonly TaskRunner _worker;
    private readonly ScratchSpace _scratch;
    private readonly ConcurrentDictionary<long, (TaskReport Report, BlockStore Blocks)[]> _steps = new();
    private readonly ConcurrentDictionary<string, string> _broadcasts = new();

    public EmbeddedEngineJob(EmbeddedEngine engine, ExecutionRequest job, Action<WorkerEvent> events)
    {
        _engine = engine;
        _job = job;
        _log = JobLogger.ForEvents(LogSources.Coordinator, events, engine.Time);
        _worker = engine.Runtime.OpenJob(job.Spec, this, events);
        _scratch = new ScratchSpace(engine.Options.ScratchFolders);
        Store = job.Streaming.CheckpointDir is { } folder
            ? new LocalFileStore(folder.StartsWith("file:///", StringComparison.Ordinal) ? new Uri(folder).LocalPath : folder)
            : new LocalFileStore(job.StoreFolder, durable: false);
        Traits = new EngineTraits("embedded", KeyGroups: Math.Max(32, 4 * Slots), Distributed: false, UiAddress: "");
    }

    public EngineTraits Traits { get; }

    public int Slots => _engine.Options.Slots;

    public IFileStore Store { get; }

    public string? Find(string sha256) => _job.Artifacts.GetValueOrDefault(sha256);

    public async Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel)
    {
        using var scope = new FailFastScope(cancel);
        var tasks = step.Tasks.Select(spec => scope.Watch(RunTaskAsync(spec, scope.Token))).ToList();
        await Task.WhenAll((IEnumerable<Task>)tasks).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        _steps[step.Id] = [.. tasks.Where(task => task.IsCompletedSuccessfully).Select(task => task.Result)];
        if (tasks.Any(task => !task.IsCompletedSuccessfully))
        {
            Release(step.Id);
            scope.ThrowIfFailed();
        }

        return await RereadReportsAsync(step.Id, cancel);
    }

    public Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel) =>
        Task.FromResult<IReadOnlyList<TaskReport>>([.. _steps[step].Select(task => task.Report)]);

    public Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel) => Task.Run(
        () =>
        {
            using var block = new ByteBuffer();
            for (var reader = new BucketReader(this, buckets); reader.Read(block); block.Clear())
            {
                cancel.ThrowIfCancellationRequested();
                consume(block.Span);
            }
        },
        cancel);

    public Task BroadcastAsync(string name, string localPath, CancellationToken cancel)
    {
        _broadcasts[name] = localPath;
        return Task.CompletedTask;
    }

    public void Release(long step)
    {
        foreach (var task in _steps.TryRemove(step, out var tasks) ? tasks : [])
        {
            task.Blocks.Dispose();
        }
    }

    public Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        foreach (var name in commit.DeadFiles)
        {
            _broadcasts.TryRemove(name, out _);
        }

        return _worker.CommitAsync(commit, cancel);
    }

    public void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics)
    {
        // The server's own monitoring reads them from the job.
    }

    public async ValueTask DisposeAsync()
    {
        foreach (var step in _steps.Keys)
        {
            Release(step);
        }

        await _worker.DisposeAsync();
        _scratch.Dispose();
    }

    private async Task<(TaskReport Report, BlockStore Blocks)> RunTaskAsync(TaskSpec spec, CancellationToken cancel)
    {
        using var slot = await _engine.Slots.TakeAsync(this, cancel);
        for (var attempt = 1; ; attempt++)
        {
            var blocks = new BlockStore(_engine.BlockMemory, _scratch);
            try
            {
                var host = new Host(this, new BucketReader(this, spec.Reads), blocks);
                return (await Task.Factory.StartNew(() => _worker.Run(spec, host, cancel), cancel, TaskCreationOptions.LongRunning, TaskScheduler.Default), blocks);
            }
            catch (FailureException e) when (e.Failure.Kind == Failure.Types.Kind.Lost && attempt < AttemptsWhenLost)
            {
                blocks.Dispose();
                var text = $"Task {spec.Index} is tried again, for attempt {attempt + 1} of {AttemptsWhenLost}. {e.Message}";
                _log.Warn(text);
            }
            catch
            {
                blocks.Dispose();
                throw;
            }
        }
    }

    /// <summary>Reads buckets in order, and each bucket in the order of the tasks that wrote it.</summary>
    private sealed class BucketReader(EmbeddedEngineJob job, IReadOnlyList<BucketRead> reads)
    {
        private int _read;
        private int _task;
        private int _block;
        private Extent? _onDisk;

        public Extent? OnDisk => _onDisk;

        public bool Read(ByteBuffer block)
        {
            for (; _read < reads.Count; _read++, _task = 0)
            {
                for (var tasks = job._steps[reads[_read].Step]; _task < tasks.Length; _task++, _block = 0)
                {
                    if (tasks[_task].Blocks.TryRead(reads[_read].Bucket, _block++, block, out _onDisk))
                    {
                        return true;
                    }
                }
            }

            return false;
        }
    }

    private sealed class Host(EmbeddedEngineJob job, BucketReader input, BlockStore output) : ITaskHost
    {
        public IFileStore Store => job.Store;

        public Extent? InputOnDisk => input.OnDisk;

        public bool ReadInput(ByteBuffer block) => input.Read(block);

        public void WriteOutput(int bucket, ReadOnlySpan<byte> block) => output.Add(bucket, block);

        public void FetchBroadcast(string name, string localPath) => File.Copy(job._broadcasts[name], localPath);

        public IDisposable? TryBorrowSlot() => job._engine.Slots.TryTake(job);
    }
}
