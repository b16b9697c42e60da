using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Spark.Engine;

namespace JobServer.Jobs;

/// <summary>A pipeline that the server has accepted.</summary>
/// <param name="Id">Messages, digits and dashes, so it is safe in a path or a URL.</param>
/// <param name="Warnings">For the job's messages.</param>
internal sealed record Submission(
    string Id, string Name, Pipeline Pipeline, JobOptions Options, Plan Plan, EngineChoice Engine, IReadOnlyList<string> Warnings)
{
    /// <summary>A streaming job with checkpoints, which outlives the server.</summary>
    public bool Resumable =>
        Options.Streaming.CheckpointDir is not null && (Plan.Unbounded || Options.Streaming.RealTime) && !Options.Values.Has("output_executable_path");

    public ExecutionRequest Define(ServerSettings settings, IReadOnlyDictionary<string, string> artifacts, string workFolder)
    {
        var spec = new JobSpec
        {
            JobId = Id,
            JobName = Name,
            Plan = Plan,
            Options = Options.Sent,
            Harness = Options.Harness,
            MaxElementBytes = (int)settings.Get(Flags.MaxElementSize),
            StallWarningMillis = (long)settings.Get(Flags.StallWarning).TotalMilliseconds,
        };
        return new ExecutionRequest(spec, artifacts, workFolder) { Streaming = Options.Streaming, MemoryLimit = settings.MemoryLimit };
    }

    /// <summary>The same job, with the environments that staging rewrote.</summary>
    public Submission Staged(Pipeline staged, IEnumerable<string> warnings)
    {
        foreach (var id in Plan.Environments.Keys.Where(staged.Components.Environments.ContainsKey).ToList())
        {
            Plan.Environments[id] = staged.Components.Environments[id];
        }

        return this with { Pipeline = staged, Warnings = [.. Warnings, .. warnings] };
    }
}
