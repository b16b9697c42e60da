using Google.Protobuf.WellKnownTypes;
using JobServer.Execution.Updating;
using JobServer.History;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Jobs;

/// <summary>
/// A job as the Job API and the web UI see it, from Run until it leaves the history. Until the job has ended and is saved, this
/// answers from its <see cref="LiveJob"/>. After that, each of its methods reads the <see cref="JobHistory"/>.
/// Any thread may use it. Secrets are masked in all that it returns, and callers must not change what they get.
/// </summary>
/// <param name="live">Null for a job that ended under an earlier server.</param>
internal sealed class Job(JobSummary summary, JobHistory history, LiveJob? live = null)
{
    private volatile JobSummary _summary = summary;
    private volatile LiveJob? _live = live;

    /// <summary>Only the job's <see cref="LiveJob"/> sets this.</summary>
    public JobSummary Summary
    {
        get => _summary;
        set => _summary = value;
    }

    public string Id => _summary.Id;

    public string Name => _summary.Name;

    public State State => _summary.State;

    /// <summary>Completes when the job has ended, or has been suspended by a server that is stopping.</summary>
    public Task Finished => _live?.Finished ?? Task.CompletedTask;

    /// <summary>For savepoints and updates. It is null unless the job is a stream that has started and not ended.</summary>
    public IRunningState? RunningState => _live?.RunningState;

    /// <summary>The pipeline as it was submitted, with its artifacts as they were staged.</summary>
    public Pipeline Pipeline() => _live?.MaskedPipeline ?? history.ReadPipeline(Id);

    public Struct Options() => _live?.MaskedOptions ?? history.ReadOptions(Id);

    public JobProgress Progress() => _live?.Progress() ?? history.ReadProgress(Id);

    public MetricResults Metrics() => _live?.Metrics() ?? history.ReadMetrics(Id);

    /// <summary>The job's messages and its changes of state.</summary>
    public MessageBuffer Messages() => _live?.Messages ?? MessageBuffer.ClosedWith(history.ReadMessages(Id));

    /// <summary>Asks the job to stop. Does nothing if it has ended.</summary>
    public void Cancel() => _live?.Cancel();

    /// <summary>Asks the job to stop its sources and close its windows. Does nothing if it has ended, or is being cancelled.</summary>
    public void Drain() => _live?.Drain();

    /// <summary>Lets go of the <see cref="LiveJob"/> and its memory. Call it once the history has all of the job.</summary>
    public void SwitchToHistory() => _live = null;
}
