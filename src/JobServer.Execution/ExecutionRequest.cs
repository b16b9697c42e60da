using JobServer.Execution.Updating;
using JobServer.Protocol;

namespace JobServer.Execution;

/// <summary>Everything that a <see cref="Coordinator"/> and its engine need to run one job.</summary>
/// <param name="Artifacts">The local path of each staged artifact, by its SHA-256 in lowercase hex.</param>
/// <param name="WorkFolder">
/// A local folder that belongs to this job alone. It is made when first needed, and removed when the job ends.
/// </param>
public sealed record ExecutionRequest(JobSpec Spec, IReadOnlyDictionary<string, string> Artifacts, string WorkFolder)
{
    private const long DefaultMemoryLimit = 256 << 20;

    public StreamingSettings Streaming { get; init; } = new();

    public RestoreSettings Restore { get; init; } = new();

    /// <summary>The coordinator's memory limit in bytes. It uses a share of this to index a side input.</summary>
    public long MemoryLimit { get; init; } = DefaultMemoryLimit;

    /// <summary>An earlier server was running this very job when it stopped. Nobody is there to submit it again if it fails.</summary>
    public bool IsResumed { get; init; }

    /// <summary>The caller already holds the file lock of a local <see cref="StreamingSettings.CheckpointDir"/>.</summary>
    public bool FolderIsLocked { get; init; }

    /// <summary>Where state files go when there is no <see cref="StreamingSettings.CheckpointDir"/>.</summary>
    public string StoreFolder => Path.Combine(WorkFolder, "store");
}
