using System.Collections.Concurrent;
using JobServer.Execution;
using JobServer.Jobs;
using JobServer.Model;
using JobServer.Model.Metrics;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Engine;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>Plans anything, and runs each job as its test tells it to. A pipeline's requirements are its problems.</summary>
internal sealed class FakeBackend : IJobBackend
{
    private readonly ConcurrentDictionary<string, TaskCompletionSource<FakeRun>> _runs = [];

    public Task<FakeRun> RunOf(string id) => Slot(id).Task.WaitAsync(TestServer.Deadline);

    public bool HasStarted(string id) => Slot(id).Task.IsCompleted;

    public Plan? Plan(Pipeline pipeline, JobOptions options, List<string> problems)
    {
        problems.AddRange(pipeline.Requirements);
        return pipeline.Requirements.Count > 0 ? null : new Plan
        {
            Environments = { pipeline.Components.Environments },
            Unbounded = pipeline.Components.Pcollections.Values.Any(collection => collection.IsBounded == IsBounded.Types.Enum.Unbounded),
        };
    }

    public string Print(Plan plan) => "Stage 0: Read\n";

    public EngineChoice ChooseEngine(JobOptions options) => EngineChoice.For(EngineMode.Auto, new SparkSettings(), options.Sent);

    public ICoordinator CreateRun(Submission submission, ExecutionRequest definition, Action<LogLine> log) =>
        new FakeRun(definition, log, Slot(submission.Id));

    public ValueTask DisposeAsync() => default;

    private TaskCompletionSource<FakeRun> Slot(string id) => _runs.GetOrAdd(id, _ => new(TaskCreationOptions.RunContinuationsAsynchronously));
}

internal sealed class FakeRun(ExecutionRequest definition, Action<LogLine> log, TaskCompletionSource<FakeRun> started) : ICoordinator
{
    private readonly TaskCompletionSource<RunOutcome> _ending = new(TaskCreationOptions.RunContinuationsAsynchronously);

    public ExecutionRequest Definition => definition;

    /// <summary>Pays no heed to cancelling, draining or suspending.</summary>
    public bool Stubborn { get; set; }

    public bool Draining { get; private set; }

    public bool Suspended { get; private set; }

    public CancellationToken Cancelled { get; private set; }

    public MetricResults Results { get; set; } = new();

    public JobProgress Stages { get; set; } = new();

    public void Log(Severity severity, string text) => log(new LogLine { Severity = severity, Text = text, Source = "harness" });

    public void End(RunOutcome how = RunOutcome.Done) => _ending.TrySetResult(how);

    public void Fail(Exception error) => _ending.TrySetException(error);

    public void Fail(string message, string transformId = "") =>
        Fail(new FailureException(new Failure { Kind = Failure.Types.Kind.UserCode, Message = message, TransformId = transformId }));

    public async Task<RunOutcome> RunAsync(CancellationToken cancel)
    {
        Cancelled = cancel;
        await using var registration = cancel.Register(() => _ = Stubborn || _ending.TrySetCanceled(cancel));
        started.SetResult(this);
        return await _ending.Task;
    }

    public void Drain() => Draining = true;

    public void Suspend()
    {
        Suspended = true;
        if (!Stubborn)
        {
            End(RunOutcome.Suspended);
        }
    }

    public JobProgress Progress() => Stages;

    public JobMetrics Metrics() => new(Results.Attempted, Results.Committed);
}
