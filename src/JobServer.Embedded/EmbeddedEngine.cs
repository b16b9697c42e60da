using JobServer.Execution;
using JobServer.Protocol;
using JobServer.Shuffle.Blocks;
using JobServer.Worker;

namespace JobServer.Embedded;

/// <summary>Runs tasks on threads of this process. Blocks take a quarter of the memory limit, and beyond that go to disk.</summary>
public sealed class EmbeddedEngine(WorkerOptions options, TimeProvider time) : IEngine
{
    internal WorkerOptions Options { get; } = options;

    internal TimeProvider Time { get; } = time;

    internal WorkerRuntime Runtime { get; } = new(options, time);

    internal SlotPool Slots { get; } = new(options.Slots);

    internal MemoryBudget BlockMemory { get; } = new(options.MemoryLimit / 4);

    public Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel) =>
        job.Streaming.CheckpointDir?.Contains("://", StringComparison.Ordinal) == true && !job.Streaming.CheckpointDir.StartsWith("file:///", StringComparison.Ordinal)
            ? throw Model.FailureException.Fatal($"checkpoint_dir is {job.Streaming.CheckpointDir}, which only the Spark engine can reach. Give a local folder, or a Spark master.")
            : Task.FromResult<IEngineJob>(new EmbeddedEngineJob(this, job, events));

    public ValueTask DisposeAsync() => Runtime.DisposeAsync();
}
