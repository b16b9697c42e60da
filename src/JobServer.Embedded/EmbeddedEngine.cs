using JobServer.Execution;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Worker;

namespace JobServer.Embedded;

/// <summary>
/// The engine that runs tasks on threads of the server's own process, without Spark. Its jobs share one worker runtime,
/// one pool of slots and one memory budget. Any thread may call it.
/// </summary>
public sealed class EmbeddedEngine(WorkerOptions options, TimeProvider time) : IEngine
{
    internal WorkerOptions Options { get; } = options;

    internal TimeProvider Time { get; } = time;

    internal WorkerRuntime Runtime { get; } = new(options, time);

    internal SlotPool Slots { get; } = new(options.Slots);

    /// <summary>The blocks between stages may take a quarter of the memory limit. Beyond that they go to disk.</summary>
    internal MemoryBudget BlockMemory { get; } = new(options.MemoryLimit / 4);

    public Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel)
    {
        var store = OpenStore(job);
        return Task.FromResult<IEngineJob>(new EmbeddedEngineJob(this, job, store, events));
    }

    public ValueTask DisposeAsync() => Runtime.DisposeAsync();

    private static LocalFileStore OpenStore(ExecutionRequest job)
    {
        var checkpointDir = job.Streaming.CheckpointDir;
        if (checkpointDir is null)
        {
            return new LocalFileStore(job.StoreFolder, durable: false);
        }

        if (checkpointDir.StartsWith("file:///", StringComparison.Ordinal))
        {
            return new LocalFileStore(new Uri(checkpointDir).LocalPath);
        }

        if (checkpointDir.Contains("://", StringComparison.Ordinal))
        {
            throw FailureException.Fatal(
                $"checkpoint_dir is {checkpointDir}, which only the Spark engine can reach. Give a local folder, or a Spark master.");
        }

        return new LocalFileStore(checkpointDir);
    }
}
