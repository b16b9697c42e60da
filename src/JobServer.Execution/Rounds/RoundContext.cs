using JobServer.Execution.Tracking;
using JobServer.Protocol;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution.Rounds;

/// <summary>What every round of a job works with.</summary>
internal sealed record RoundContext(ExecutionRequest Job, PlanGraph Graph, IEngineJob Engine, SideInputFiles Views, ProgressTracker Tracker, HandOffRouter HandOffs, ILogger Log, TimeProvider Time)
{
    private long _lastStep;

    public Plan Plan => Graph.Plan;

    public StreamingSettings Settings => Job.Streaming;

    public long Now => Time.GetUtcNow().ToUnixTimeMilliseconds();

    public long NextStepId() => Interlocked.Increment(ref _lastStep);
}

/// <summary>What is fixed when a round begins.</summary>
/// <param name="State">As the last round left it, but with this round's TestStream events counted as played.</param>
/// <param name="Started">By the real clock.</param>
/// <param name="Clocks">Processing time. Each stage adds its own watermarks.</param>
/// <param name="Sources">By stage: what impulses and TestStreams give in this round.</param>
internal sealed record RoundStart(RoundState State, long Started, Clocks Clocks, IReadOnlyDictionary<int, SourceInput> Sources);

internal sealed record SourceInput(Google.Protobuf.ByteString Elements, long Watermark);
