using JobServer.Execution;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Protocol.Monitoring;
using JobServer.Spark.Engine.Applications;
using JobServer.Storage;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>One job on a <see cref="SparkApplication"/>, as the coordinator sees it. Calls may overlap.</summary>
/// <remarks>
/// It opens and closes the job, and passes each call to one of its parts:
/// <list type="bullet">
/// <item><see cref="ShuffleSteps"/> turns steps into shuffles. Start there to follow a step.</item>
/// <item><see cref="BucketCollector"/> runs the Spark jobs, and deals with their failures.</item>
/// <item><see cref="BroadcastPublisher"/> sends the job's spec, artifacts and side inputs to executors.</item>
/// <item><see cref="DriverResources"/> frees shuffles and broadcasts.</item>
/// <item><see cref="WorkerControl"/> sends commits and the job's end to its workers.</item>
/// <item><see cref="SharedFileStore"/> holds its state files.</item>
/// <item><see cref="MetricPublisher"/> shows its metrics in Spark.</item>
/// </list>
/// </remarks>
internal sealed class SparkEngineJob : IEngineJob, IWorkerMessageHandler
{
    private static readonly TimeSpan TickInterval = TimeSpan.FromSeconds(5);

    private readonly SparkApplication _application;
    private readonly Action<WorkerEvent> _events;
    private readonly ILogger _jobLog;
    private readonly int _pool;
    private readonly SharedFileStore _store;
    private readonly DriverResources _resources;
    private readonly BroadcastPublisher _broadcasts;
    private readonly BucketCollector _collector;
    private readonly ShuffleSteps _steps;
    private readonly WorkerControl _workers;
    private readonly MetricPublisher _metrics;
    private readonly ITimer _ticker;
    private readonly CancellationTokenSource _ending = new();
    private Action? _onDisposed;
    private bool _disposed;

    private SparkEngineJob(SparkApplication application, ExecutionRequest request, Action<WorkerEvent> events)
    {
        _application = application;
        _events = events;
        _jobLog = JobLogger.ForEvents(LogSources.SparkEngine, events, application.Time);
        _pool = application.Pools.Take();

        var names = new DriverNames(request.Spec, _pool);
        var scratchFolder = Path.Combine(request.WorkFolder, "transfers");
        var metricsToSinks = SparkJobOptions.Read(request.Spec.Options).MetricSinks;
        Key = names.JobKey;
        _store = new SharedFileStore(application, request, scratchFolder);
        _resources = new DriverResources(application.Driver, names);
        _broadcasts = new BroadcastPublisher(application, names, _resources);
        _collector = new BucketCollector(application, names, scratchFolder, _jobLog);
        _steps = new ShuffleSteps(application, names, _resources, _broadcasts, _collector);
        _workers = new WorkerControl(application, Key, _jobLog);
        _metrics = new MetricPublisher(application, names, request.Spec.JobName, metricsToSinks);

        Traits = new EngineTraits(
            Name: $"Spark {application.Version} on {application.Shape.Master}",
            KeyGroups: application.Shape.KeyGroups(application.Driver.Parallelism),
            Distributed: true,
            UiAddress: application.UiAddress);
        _ticker = application.Time.CreateTimer(_ => OnTick(), null, TickInterval, TickInterval);
        application.Workers.AddJob(Key, this);
    }

    /// <summary>Stands for the job in messages to and from workers.</summary>
    public string Key { get; }

    public EngineTraits Traits { get; }

    public int Slots => _application.Slots;

    public IFileStore Store => _store.Files;

    /// <param name="onDisposed">Called when the job is disposed of, but not if this method throws.</param>
    public static async Task<SparkEngineJob> OpenAsync(
        SparkApplication application, ExecutionRequest request, Action<WorkerEvent> events, Action onDisposed, CancellationToken cancel)
    {
        var job = new SparkEngineJob(application, request, events);
        try
        {
            await job._broadcasts.PublishJobAsync(request, job._store, cancel);
        }
        catch
        {
            await job.DisposeAsync();
            throw;
        }

        job.LogOpened();
        job._onDisposed = onDisposed;
        return job;
    }

    public async Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel)
    {
        using var cancelOrEnd = CancellationTokenSource.CreateLinkedTokenSource(cancel, _ending.Token);
        return Accept(step.Id, await _steps.RunAsync(step, cancelOrEnd.Token));
    }

    public async Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel)
    {
        using var cancelOrEnd = CancellationTokenSource.CreateLinkedTokenSource(cancel, _ending.Token);
        return Accept(step, await _steps.RereadReportsAsync(step, cancelOrEnd.Token));
    }

    public async Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        using var cancelOrEnd = CancellationTokenSource.CreateLinkedTokenSource(cancel, _ending.Token);
        await _steps.CollectAsync(buckets, consume, cancelOrEnd.Token);
    }

    public Task BroadcastAsync(string name, string localPath, CancellationToken cancel) =>
        _broadcasts.PublishFileAsync(name, localPath, cancel);

    public IFileStore OpenHadoopFolder(string address) => _store.OpenHadoopFolder(address);

    public void Release(long step) => _resources.ReleaseStep(step);

    public async Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        _broadcasts.ReleaseFiles(commit.DeadFiles);
        await _workers.CommitAsync(commit, cancel);
    }

    public Task<bool> CheckAliveAsync(CancellationToken cancel) => _application.CheckRunningAsync().WaitAsync(cancel);

    public void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics) => _metrics.SetSource(metrics);

    public void OnTasksRunning() => _collector.OnTasksRunning();

    public void OnMessage(string worker, WorkerMessage message)
    {
        switch (message.BodyCase)
        {
            case WorkerMessage.BodyOneofCase.Event:
                _events(message.Event);
                break;
            case WorkerMessage.BodyOneofCase.Failed:
                _collector.OnAttemptFailed(message.Failed);
                break;
            case WorkerMessage.BodyOneofCase.FileRequest:
                _store.OnFileRequest(worker, message);
                break;
        }
    }

    public async ValueTask DisposeAsync()
    {
        if (Interlocked.Exchange(ref _disposed, true))
        {
            return;
        }

        await _ticker.DisposeAsync();
        await _ending.CancelAsync();

        // The job takes its workers' messages until they have ended it, so that their last log lines are not lost.
        await _workers.EndAsync();
        _application.Workers.RemoveJob(Key);

        _metrics.Publish(isFinal: true);
        _store.Dispose();
        _resources.ReleaseAll();
        _broadcasts.ReleaseArtifacts();
        _application.Pools.Return(_pool);
        _onDisposed?.Invoke();
    }

    private List<TaskReport> Accept(long step, List<PlacedReport> reports)
    {
        _workers.NoteReports(step, reports);
        return reports.ConvertAll(placed => placed.Report);
    }

    private void LogOpened()
    {
        var text = $"The job runs in the Spark application {_application.Id}.";
        if (_application.UiAddress.Length > 0)
        {
            text += $" Spark's UI is at {_application.UiAddress}";
        }

        _jobLog.Info(text);
        if (_application.Shape.Warning is { } warning)
        {
            _jobLog.Warn(warning);
        }
    }

    private void OnTick()
    {
        _collector.WarnIfWaitingForExecutors();
        _metrics.Publish(isFinal: false);
    }
}
