using JobServer.Execution;
using JobServer.Execution.Updating;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>A coordinator that runs nothing. Its test decides what it logs and reports, and how it ends.</summary>
internal sealed class FakeRun(ExecutionRequest request, Action<LogLine> writeLine, TaskCompletionSource<FakeRun> started) : ICoordinator
{
    private readonly TaskCompletionSource<RunOutcome> _outcome = new(TaskCreationOptions.RunContinuationsAsynchronously);

    /// <summary>What the server asked this coordinator to run.</summary>
    public ExecutionRequest Request => request;

    /// <summary>Whether the run goes on when it is cancelled or suspended. It always goes on when it is drained.</summary>
    public bool IgnoresStopRequests { get; set; }

    public bool Draining { get; private set; }

    public bool Suspended { get; private set; }

    /// <summary>The token with which the server cancels the run.</summary>
    public CancellationToken Cancelled { get; private set; }

    /// <summary>What <see cref="Metrics"/> returns.</summary>
    public MetricResults Results { get; set; } = new();

    /// <summary>What <see cref="Progress"/> returns.</summary>
    public JobProgress Stages { get; set; } = new();

    public FakeRunningState State { get; } = new();

    public IRunningState RunningState => State;

    /// <summary>Logs a line as the user's code would.</summary>
    public void Log(Severity severity, string text) =>
        writeLine(new LogLine { Severity = severity, Text = text, Source = LogSources.Harness });

    public void End(RunOutcome how = RunOutcome.Done) => _outcome.TrySetResult(how);

    public void Fail(Exception error) => _outcome.TrySetException(error);

    /// <summary>Fails as the user's code would.</summary>
    public void Fail(string message, string transformId = "") =>
        Fail(new FailureException(new Failure { Kind = Failure.Types.Kind.UserCode, Message = message, TransformId = transformId }));

    public async Task<RunOutcome> RunAsync(CancellationToken cancel)
    {
        Cancelled = cancel;
        await using var registration = cancel.Register(() =>
        {
            if (!IgnoresStopRequests)
            {
                _outcome.TrySetCanceled(cancel);
            }
        });
        started.SetResult(this);
        return await _outcome.Task;
    }

    public void Drain() => Draining = true;

    public void Suspend()
    {
        Suspended = true;
        if (!IgnoresStopRequests)
        {
            End(RunOutcome.Suspended);
        }
    }

    public JobProgress Progress() => Stages;

    public JobMetrics Metrics() => new(Results.Attempted, Results.Committed);
}
