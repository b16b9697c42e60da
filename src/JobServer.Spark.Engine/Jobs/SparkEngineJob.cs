using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Execution;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Protocol.Monitoring;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Engine.Applications;
using JobServer.Storage;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>One job on a Spark application. A step is one shuffle with one more bucket, for its reports. Collecting that runs it.</summary>
internal sealed class SparkEngineJob : IEngineJob, IWorkerListener
{
    private const int MaxCollectTasks = 16;
    private const string HadoopSettings = "hadoop";
    private static readonly TimeSpan Tick = TimeSpan.FromSeconds(5);
    private static readonly TimeSpan CommitSilence = TimeSpan.FromSeconds(30);
    private static readonly TimeSpan EndSilence = TimeSpan.FromSeconds(8);
    private static readonly TimeSpan EndPatience = TimeSpan.FromSeconds(45);

    private readonly SparkApplication application;
    private readonly Action<WorkerEvent> events;
    private readonly ILogger log;
    private readonly JobLabels labels;
    private readonly JobStore store;
    private readonly Collector collector;
    private readonly MetricPublisher metrics;
    private readonly Lineage lineage = new();
    private readonly CancellationTokenSource ending = new();
    private readonly ConcurrentDictionary<string, string> artifacts = [];
    private readonly ConcurrentDictionary<long, (string Name, int ReportBucket)> steps = [];
    private readonly ConcurrentDictionary<(int Stage, int KeyGroup), string> locations = [];
    private readonly ConcurrentDictionary<string, string> finalizers = [];
    private readonly ITimer ticker;
    private readonly int pool;
    private Action? leave;
    private int disposed;

    private SparkEngineJob(SparkApplication application, ExecutionRequest job, Action<WorkerEvent> events)
    {
        (this.application, this.events, pool) = (application, events, application.TakePool());
        log = JobLogger.ForEvents(LogSources.SparkEngine, events, application.Time);
        var scratch = Path.Combine(job.WorkFolder, "transfers");
        labels = new JobLabels(job.Spec, pool);
        store = new JobStore(application, job, scratch);
        collector = new Collector(application, labels, scratch, log);
        metrics = new MetricPublisher(application, labels, job.Spec.JobName, SparkJobOptions.Read(job.Spec.Options).MetricSinks);
        Traits = new EngineTraits($"Spark {application.Version} on {application.Shape.Master}", application.Shape.KeyGroups(application.Driver.Parallelism), true, application.UiAddress);
        ticker = application.Time.CreateTimer(_ => OnTick(), null, Tick, Tick);
        application.Workers.Jobs[labels.Key] = this;
    }

    public EngineTraits Traits { get; }

    public int Slots => application.Shape.Slots(application.Driver.Parallelism);

    public IFileStore Store => store.Files;

    /// <param name="leave">Called when the job is disposed of, if this succeeds.</param>
    public static async Task<SparkEngineJob> OpenAsync(SparkApplication application, ExecutionRequest definition, Action<WorkerEvent> events, Action leave, CancellationToken cancel)
    {
        var job = new SparkEngineJob(application, definition, events);
        try
        {
            await job.ShipAsync(definition, cancel);
        }
        catch
        {
            await job.DisposeAsync();
            throw;
        }

        job.log.Info($"The job runs in the Spark application {application.Id}." + (application.UiAddress.Length > 0 ? $" Spark's UI is at {application.UiAddress}" : ""));
        if (application.Shape.Warning is { } warning)
        {
            job.log.Warn(warning);
        }

        job.leave = leave;
        return job;
    }

    public async Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel)
    {
        string[] views = [.. step.Tasks.SelectMany(task => task.Views).SelectMany(view => view.Runs).Select(run => JobLabels.Broadcast(labels.Key, run.File)).Distinct()];
        lineage.AddStep(step.Id, step.Tasks.SelectMany(task => task.Reads).Select(read => read.Step), [labels.Key, .. views]);
        if (step.Tasks.Count == 0)
        {
            return [];
        }

        steps[step.Id] = (step.Name, step.Buckets);
        try
        {
            await CallAsync(DriverCommand.Define, Define(step, views), $"define '{step.Name}'");
            var reports = await ReadReportsAsync(step.Id, firstRun: true, cancel);
            foreach (var placed in reports)
            {
                if (!application.Shape.IsLocal && step.Tasks[placed.Report.Index] is { KeyGroups: [var first, ..] } task)
                {
                    locations[(task.Stage, first.Id)] = placed.Location;
                }
            }

            return [.. reports.Select(placed => placed.Report)];
        }
        catch
        {
            collector.Abandon(step.Id);
            Release(step.Id);
            throw;
        }
    }

    public async Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel) =>
        lineage.IsAlive(step)
            ? steps.ContainsKey(step) ? [.. (await ReadReportsAsync(step, firstRun: false, cancel)).Select(placed => placed.Report)] : []
            : throw new InvalidOperationException($"Step {step} was released, or never ran.");

    public async Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        if (buckets.Count > 0)
        {
            var tasks = Math.Min(Slots, MaxCollectTasks);
            var reads = labels.AddReads(new Fields(), [.. buckets.Chunk((buckets.Count + tasks - 1) / tasks).Select(chunk => ("", (IReadOnlyList<BucketRead>)chunk))]);
            using var either = CancellationTokenSource.CreateLinkedTokenSource(cancel, ending.Token);
            await collector.CollectAsync(0, $"Collect {steps.GetValueOrDefault(buckets[0].Step).Name}", reads, consume, either.Token);
        }
    }

    public async Task BroadcastAsync(string name, string localPath, CancellationToken cancel)
    {
        await using var file = File.OpenRead(localPath);
        await BroadcastAsync(JobLabels.Broadcast(labels.Key, name), file, cancel);
    }

    public void Release(long step) => Drop(lineage.Release([step], []));

    public async Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        Drop(lineage.Release([], commit.DeadFiles.Select(name => JobLabels.Broadcast(labels.Key, name))));
        var owners = commit.Attempts.Select(attempt => finalizers.TryRemove(attempt, out var worker) ? worker : null).ToHashSet();
        var answers = new List<Task<Outcome?>>();
        foreach (var worker in application.Workers.Of(labels.Key))
        {
            // Only a worker with bundles to finalize is waited for.
            var letter = new CoordinatorMessage { Job = labels.Key, Commit = commit };
            if (owners.Contains(worker))
            {
                answers.Add(application.Workers.AskAsync(worker, letter, CommitSilence, cancel));
            }
            else
            {
                application.Workers.Tell(worker, letter);
            }
        }

        if ((await Task.WhenAll(answers)).FirstOrDefault(outcome => outcome?.Failure is not null) is { } failed)
        {
            throw new FailureException(failed.Failure);
        }
    }

    public void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics) => this.metrics.Offer(metrics);

    public void TasksAreRunning() => collector.NoteActivity();

    public void Read(string worker, WorkerMessage letter)
    {
        switch (letter.BodyCase)
        {
            case WorkerMessage.BodyOneofCase.Event:
                events(letter.Event);
                break;
            case WorkerMessage.BodyOneofCase.Failed:
                collector.OnFailure(letter.Failed);
                break;
            case WorkerMessage.BodyOneofCase.FileRequest:
                store.Answer(worker, letter);
                break;
        }
    }

    public async ValueTask DisposeAsync()
    {
        if (Interlocked.Exchange(ref disposed, 1) == 1)
        {
            return;
        }

        await ticker.DisposeAsync();
        await ending.CancelAsync();

        // A worker answers after its last log line, and once the job's harnesses have stopped.
        using var patience = new CancellationTokenSource(EndPatience, application.Time);
        Task ended = Task.WhenAll(application.Workers.Of(labels.Key)
            .Select(worker => application.Workers.AskAsync(worker, new CoordinatorMessage { Job = labels.Key, End = true }, EndSilence, patience.Token)));
        await ended.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);

        application.Workers.Jobs.TryRemove(labels.Key, out _);
        metrics.Publish(last: true);
        store.Dispose();
        Drop(lineage.ReleaseAll());
        artifacts.Keys.ToList().ForEach(application.Artifacts.Release);
        application.ReturnPool(pool);
        leave?.Invoke();
    }

    private async Task ShipAsync(ExecutionRequest job, CancellationToken cancel)
    {
        await Parallel.ForEachAsync(job.Artifacts, new ParallelOptions { MaxDegreeOfParallelism = 4, CancellationToken = cancel }, async (artifact, stop) =>
            artifacts[artifact.Key] = await application.Artifacts.HoldAsync(artifact.Key, async name =>
            {
                await using var file = File.OpenRead(artifact.Value);
                return await application.BroadcastAsync(name, file, stop);
            }, stop));
        if (store.Kind == StoreKind.Hadoop)
        {
            await CallAsync(DriverCommand.BroadcastHadoop, null, "send its Hadoop settings to the executors");
        }

        var parcel = new JobBroadcast { Spec = job.Spec, Artifacts = { artifacts }, StoreKind = store.Kind, Store = store.Folder, Durable = job.Streaming.CheckpointDir is not null };
        await BroadcastAsync(labels.Key, new MemoryStream(parcel.ToByteArray()), cancel);
    }

    private async Task BroadcastAsync(string name, Stream content, CancellationToken cancel)
    {
        if (!lineage.AddBroadcast(name))
        {
            throw new InvalidOperationException($"The broadcast {name} exists already.");
        }

        try
        {
            await application.BroadcastAsync(name, content, cancel);
        }
        catch
        {
            Drop(lineage.Release([], [name]));
            throw;
        }
    }

    private Fields Define(Step step, string[] views)
    {
        var fields = new Fields().Add(labels.Step(step.Id)).Add(JobLabels.Shorten(step.Name)).Add(step.Buckets + 1)
            .Add([labels.Key, HadoopSettings, .. artifacts.Values, .. views]).Add(step.Tasks.Count);
        foreach (var task in step.Tasks)
        {
            fields.Bytes(new Assignment { Job = labels.Key, Task = task, ReportBucket = step.Buckets }.ToByteArray());
        }

        string Location(TaskSpec task) => task.KeyGroups is [var first, ..] ? locations.GetValueOrDefault((task.Stage, first.Id), "") : "";
        return labels.AddReads(fields, [.. step.Tasks.Select(task => (Location(task), (IReadOnlyList<BucketRead>)task.Reads))]);
    }

    private async Task<List<PlacedReport>> ReadReportsAsync(long step, bool firstRun, CancellationToken cancel)
    {
        var (name, bucket) = steps[step];
        var reports = new List<PlacedReport>();
        var reads = labels.AddReads(new Fields(), [("", [new BucketRead { Step = step, Bucket = bucket }])]);
        using var either = CancellationTokenSource.CreateLinkedTokenSource(cancel, ending.Token);
        await collector.CollectAsync(firstRun ? step : 0, name, reads, block => reports.Add(PlacedReport.Parser.ParseFrom(block)), either.Token);
        foreach (var placed in reports.Where(placed => placed.Report.NeedsFinalization))
        {
            finalizers[placed.Report.Attempt] = placed.Worker;
        }

        return reports;
    }

    private async Task CallAsync(DriverCommand command, Fields? fields, string purpose)
    {
        try
        {
            await application.Driver.CallAsync(command, fields);
        }
        catch (SparkException error)
        {
            throw new FailureException(Failure.Types.Kind.Runner, $"Spark could not {purpose}: {error.Message}", error);
        }
    }

    private void Drop(Garbage garbage)
    {
        garbage.Clean.Concat(garbage.Forget).ToList().ForEach(step => steps.TryRemove(step, out _));
        application.Release([.. garbage.Clean.Select(labels.Step)], [.. garbage.Forget.Select(labels.Step)], garbage.Broadcasts);
    }

    private void OnTick()
    {
        collector.CheckForWaiting();
        metrics.Publish(last: false);
    }
}
