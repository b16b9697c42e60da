namespace JobServer.Execution;

/// <summary>The pipeline options that decide how often rounds run and checkpoints are taken.</summary>
public sealed record StreamingSettings
{
    public const int MaxKeyGroups = 32768;

    /// <summary>
    /// The <c>streaming</c> option. If it is set, processing-time timers wait for the clock even when all input is bounded.
    /// </summary>
    public bool RealTime { get; init; }

    /// <summary>How often a round takes what the unbounded sources have read.</summary>
    public TimeSpan BatchInterval { get; init; } = TimeSpan.FromSeconds(1);

    /// <summary>How many records each unbounded source may read in one round. Zero means no limit.</summary>
    public long MaxRecordsPerBatch { get; init; }

    /// <summary>An unbounded job ends as DONE after this long.</summary>
    public TimeSpan? Timeout { get; init; }

    /// <summary>A local folder, or on Spark any Hadoop URI. Without one, the job takes no checkpoints.</summary>
    public string? CheckpointDir { get; init; }

    /// <summary>The minimum time between checkpoints. Zero takes one after every round.</summary>
    public TimeSpan CheckpointInterval { get; init; }

    /// <summary>How many times in a row a stream tries again after a failure. If it is null, <see cref="StreamRetries"/> chooses.</summary>
    public int? MaxRetries { get; init; }

    /// <summary>The wait before the first of those retries. It doubles for each further one.</summary>
    public TimeSpan RetryDelay { get; init; } = TimeSpan.FromSeconds(1);

    /// <summary>Overrides the engine's number of key groups. A job that resumes keeps the number in its checkpoint.</summary>
    public int? KeyGroups { get; init; }
}
