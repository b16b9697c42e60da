using JobServer.Model.Metrics;
using JobServer.Protocol;

namespace JobServer.Execution;

/// <summary>One run of one job. Any thread may call it, at any time.</summary>
public interface ICoordinator
{
    /// <summary>Runs the job to its end, and then frees all it held.</summary>
    /// <exception cref="Model.FailureException">The job failed.</exception>
    /// <exception cref="OperationCanceledException">It was cancelled.</exception>
    Task<RunOutcome> RunAsync(CancellationToken cancel);

    /// <summary>Stops the sources, closes every window, and ends the run.</summary>
    void Drain();

    /// <summary>Ends the run after the current round, with a checkpoint if the job has a folder for them.</summary>
    void Suspend();

    JobProgress Progress();

    /// <summary>Totals so far. A PTRANSFORM label holds the transform's unique name, and a PCOLLECTION label the collection's id.</summary>
    JobMetrics Metrics();
}

public enum RunOutcome
{
    Done,
    Drained,
    Suspended,
}
