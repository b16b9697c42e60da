using JobServer.Execution.Checkpoints;
using JobServer.Execution.Tracking;
using JobServer.Protocol;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution.Rounds;

/// <summary>What all the rounds of one job share. The <see cref="Coordinator"/> makes it, and any thread may use it.</summary>
internal sealed class RoundContext(
    ExecutionRequest request,
    PlanGraph graph,
    IEngineJob engine,
    SideInputFiles sideInputs,
    ProgressTracker tracker,
    HandOffRouter handOffs,
    ILogger log,
    TimeProvider time)
{
    private long _lastStepId;

    public ExecutionRequest Request => request;

    public CheckpointCompatibility Compatibility { get; } = new(graph, request.Restore, log);

    public JobSpec Spec => request.Spec;

    public Plan Plan => graph.Plan;

    public PlanGraph Graph => graph;

    public StreamingSettings Settings => request.Streaming;

    public long BatchIntervalMillis => (long)Settings.BatchInterval.TotalMilliseconds;

    public string WorkFolder => request.WorkFolder;

    public IEngineJob Engine => engine;

    public CoordinatorStore Store { get; } = new(engine.Store, log, time);

    public SideInputFiles SideInputs => sideInputs;

    public ProgressTracker Tracker => tracker;

    public HandOffRouter HandOffs => handOffs;

    public ConnectedEnvironments ConnectedEnvironments { get; init; } = new();

    public ILogger Log => log;

    public TimeProvider Time => time;

    /// <summary>The real time, in milliseconds since the epoch. A TestStream does not move it.</summary>
    public long Now => time.GetUtcNow().ToUnixTimeMilliseconds();

    /// <summary>Whether a round that fails is run again. Its stages may then make other output, even on the embedded engine.</summary>
    public bool RetriesRounds { get; } = StreamRetries.LimitOf(request) > 0;

    public long LastStepId => Interlocked.Read(ref _lastStepId);

    public long NextStepId() => Interlocked.Increment(ref _lastStepId);
}
