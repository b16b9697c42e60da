using JobServer.Protocol;

namespace JobServer.Execution.Updating;

/// <summary>
/// The state of a running stream, which the server may have copied or handed over between rounds. Any thread may call it. A request that
/// fails throws a <see cref="Model.FailureException"/> that is worded for the user, and leaves the job running as it was.
/// </summary>
public interface IRunningState
{
    /// <summary>Whether the job has accepted a successor, and so runs no further round.</summary>
    bool IsHandedOver { get; }

    /// <summary>Writes a savepoint to a folder that is empty or does not exist.</summary>
    /// <returns>Its size in bytes.</returns>
    Task<long> SaveAsync(string folder, CancellationToken cancel);

    /// <summary>Throws at once if the successor is already known not to fit. <see cref="HandOverAsync"/> has the last word.</summary>
    void CheckFit(Successor successor);

    /// <summary>Suspends the job after a round, if the successor fits its state. It does not wait for the job to end.</summary>
    /// <param name="savepointFolder">Where to write a savepoint first, or null if the job's last checkpoint will do.</param>
    /// <returns>When the job's last round ended.</returns>
    Task<DateTimeOffset> HandOverAsync(Successor successor, string? savepointFolder, CancellationToken cancel);
}

/// <summary>A job that is to take over the state of a running one.</summary>
public sealed record Successor(string JobId, Plan Plan, RestoreSettings Restore);
