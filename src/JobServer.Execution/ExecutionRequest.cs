using JobServer.Model.Plans;
using JobServer.Protocol;

namespace JobServer.Execution;

/// <summary>Everything needed to run one job.</summary>
/// <param name="Artifacts">The local file of each staged artifact, by its SHA-256 in lowercase hex.</param>
/// <param name="WorkFolder">A local folder of the job's own. It is made when first needed, and removed when the job ends.</param>
public sealed record ExecutionRequest(JobSpec Spec, IReadOnlyDictionary<string, string> Artifacts, string WorkFolder)
{
    public StreamingSettings Streaming { get; init; } = new();

    /// <summary>Bytes that the coordinator may use to index a side input.</summary>
    public long MemoryLimit { get; init; } = 256 << 20;

    /// <summary>Where state files go when there is no <see cref="StreamingSettings.CheckpointDir"/>.</summary>
    public string StoreFolder => Path.Combine(WorkFolder, "store");
}

/// <summary>The pipeline options that pace rounds and checkpoints.</summary>
public sealed record StreamingSettings
{
    public const int MaxKeyGroups = 32768;

    /// <summary>The <c>streaming</c> option: processing-time timers wait for the clock even when all input is bounded.</summary>
    public bool RealTime { get; init; }

    public TimeSpan BatchInterval { get; init; } = TimeSpan.FromSeconds(1);

    /// <summary>For each unbounded source in a round. 0 is no limit.</summary>
    public long MaxRecordsPerBatch { get; init; }

    /// <summary>An unbounded job ends as DONE after this long.</summary>
    public TimeSpan? Timeout { get; init; }

    /// <summary>A local folder, or on Spark any Hadoop URI. Without one, nothing outlives the job.</summary>
    public string? CheckpointDir { get; init; }

    /// <summary>The least time between checkpoints. Zero takes one after every round.</summary>
    public TimeSpan CheckpointInterval { get; init; }

    /// <summary>Overrides the engine's number of key groups. A checkpoint's own number overrides both.</summary>
    public int? KeyGroups { get; init; }
}
