namespace JobServer.Execution.Updating;

/// <summary>Where a stream gets its state if it has no checkpoint of its own, and how saved state is fitted to its pipeline.</summary>
public sealed record RestoreSettings
{
    public NameMapping NameMapping { get; init; } = NameMapping.None;

    /// <summary>State that does not fit the pipeline is dropped with a warning. Otherwise the job is refused.</summary>
    public bool AllowNonRestoredState { get; init; }

    /// <summary>The folder of a savepoint, or of another job's checkpoints. The job only reads it.</summary>
    public string? SavepointPath { get; init; }

    /// <summary>The job that this one updates. Its state is used in place of <see cref="SavepointPath"/>.</summary>
    public IPredecessor? Predecessor { get; init; }
}

/// <summary>The job that an update replaces, as the new job's coordinator sees it. Only that coordinator calls it.</summary>
public interface IPredecessor
{
    string JobId { get; }

    /// <summary>The local folder in which the job leaves a savepoint, or null if both jobs have one <c>checkpoint_dir</c>.</summary>
    string? StateFolder { get; }

    bool HasStopped { get; }

    /// <summary>Has the job stop after a round, and returns once it has ended and its state is saved.</summary>
    /// <exception cref="Model.FailureException">The job refused, and goes on as it was.</exception>
    Task StopAsync(CancellationToken cancel);

    /// <summary>Notes that the new job has committed a round.</summary>
    void RoundCommitted();
}
