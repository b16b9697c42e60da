using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Execution.Updating;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Engine;

namespace JobServer.Jobs;

/// <summary>
/// What a client asked to run, once <see cref="Admission"/> has checked and planned it. It is made during Prepare, and is held
/// first by a <see cref="PreparedJob"/> and then by a <see cref="LiveJob"/>. Its secrets are not masked.
/// </summary>
/// <param name="Id">Both the preparation id and the job id. It has only letters, digits and dashes, so it is safe in a path or URL.</param>
/// <param name="Warnings">These are written to the job's messages when it starts.</param>
internal sealed record Submission(
    string Id, string Name, Pipeline Pipeline, JobOptions Options, Plan Plan, EngineChoice Engine, IReadOnlyList<string> Warnings)
{
    /// <summary>With this pipeline option, the job is written to a job jar and not run.</summary>
    public const string JobJarPathOption = "output_executable_path";

    /// <summary>Whether this is a streaming job with checkpoints, which goes on when the server restarts.</summary>
    public bool IsResumable => IsStream && Options.Streaming.CheckpointDir is not null;

    /// <summary>Whether this job runs as a stream. One that is only written to a job jar does not.</summary>
    public bool IsStream => (Plan.Unbounded || Options.Streaming.RealTime) && !Options.Values.Has(JobJarPathOption);

    /// <summary>The normalized address of the folder in which the job takes checkpoints, or null if it takes none.</summary>
    public string? CheckpointFolder
    {
        get
        {
            if (!IsResumable)
            {
                return null;
            }

            // The embedded engine decodes the escapes in a file: URI, and Spark's does not.
            var folder = Options.Streaming.CheckpointDir!;
            var isDecoded = !Engine.UseSpark && folder.StartsWith("file:///", StringComparison.Ordinal);
            return FolderAddress.Normalize(isDecoded && Uri.TryCreate(folder, UriKind.Absolute, out var uri) ? uri.LocalPath : folder);
        }
    }

    public Successor AsSuccessor() => new(Id, Plan, Options.Restore);

    /// <summary>Gathers what a coordinator needs to run this job.</summary>
    /// <param name="artifacts">The local file of each staged artifact, by its SHA-256.</param>
    public ExecutionRequest ToExecutionRequest(ServerSettings settings, IReadOnlyDictionary<string, string> artifacts, string workFolder)
    {
        var spec = new JobSpec
        {
            JobId = Id,
            JobName = Name,
            Plan = Plan,
            Options = Options.Sent,
            Harness = Options.Harness,
            MaxElementBytes = (int)settings.Get(Flags.MaxElementSize),
            MaxBundleSize = Options.MaxBundleSize,
            MaxBundleTimeMillis = Options.MaxBundleTimeMillis,
            StallWarningMillis = (long)settings.Get(Flags.StallWarning).TotalMilliseconds,
        };
        return new ExecutionRequest(spec, artifacts, workFolder)
        {
            Streaming = Options.Streaming,
            Restore = Options.Restore,
            MemoryLimit = settings.MemoryLimit,
        };
    }

    /// <summary>
    /// Returns the same job with the environments that staging rewrote. The plan is large, so it is changed in place and not
    /// copied: do not use this submission afterwards.
    /// </summary>
    public Submission WithStagedPipeline(Pipeline staged, IEnumerable<string> stagingWarnings)
    {
        foreach (var (id, environment) in staged.Components.Environments)
        {
            if (Plan.Environments.ContainsKey(id))
            {
                Plan.Environments[id] = environment;
            }
        }

        return this with { Pipeline = staged, Warnings = [.. Warnings, .. stagingWarnings] };
    }
}
