using JobServer.Execution.Updating;
using JobServer.Model.Metrics;
using JobServer.Protocol;

namespace JobServer.Execution;

/// <summary>One run of one job, as the server controls and observes it. Any thread may call it, at any time.</summary>
public interface ICoordinator
{
    /// <summary>For savepoints and updates. It is null if the run has no state.</summary>
    IRunningState? RunningState => null;

    /// <summary>Runs the job to its end, and then frees all that it held. Call it once.</summary>
    /// <exception cref="Model.FailureException">The job failed.</exception>
    /// <exception cref="OperationCanceledException">The job was cancelled.</exception>
    Task<RunOutcome> RunAsync(CancellationToken cancel);

    /// <summary>Asks the job to stop its sources, close every window, and end.</summary>
    void Drain();

    /// <summary>Asks the job to end after the current round, with a checkpoint if it has a folder for them.</summary>
    void Suspend();

    /// <summary>A snapshot, which the caller owns.</summary>
    JobProgress Progress();

    /// <summary>
    /// The totals so far. A PTRANSFORM label holds the transform's unique name, and a PCOLLECTION label the collection's id.
    /// </summary>
    JobMetrics Metrics();
}

/// <summary>How a run ended, if it neither failed nor was cancelled.</summary>
public enum RunOutcome
{
    /// <summary>The job processed all its input, or reached its <see cref="StreamingSettings.Timeout"/>.</summary>
    Done,
    Drained,
    Suspended,
}
