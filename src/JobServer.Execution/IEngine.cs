using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Storage;

namespace JobServer.Execution;

/// <summary>Schedules tasks and moves opaque blocks, for any number of jobs. It knows nothing of Beam's semantics.</summary>
public interface IEngine : IAsyncDisposable
{
    /// <summary>Gets ready to run a job's tasks. While that takes long, it says why through <paramref name="events"/>.</summary>
    /// <param name="events">Takes the logs and progress of the job's tasks, and the engine's own messages, from any thread.</param>
    /// <exception cref="Model.FailureException">The engine cannot start.</exception>
    Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel);
}

/// <summary>One job on an engine. Calls may overlap. Disposing it stops the job's tasks and harnesses, and frees all it holds.</summary>
public interface IEngineJob : IAsyncDisposable
{
    EngineTraits Traits { get; }

    /// <summary>How many tasks can run at once, just now.</summary>
    int Slots { get; }

    /// <summary>The job's <c>checkpoint_dir</c>, or else its <see cref="ExecutionRequest.StoreFolder"/>. Tasks see the same store.</summary>
    IFileStore Store { get; }

    /// <summary>Runs each task, retrying as the engine does, and keeps the output until the step is released.</summary>
    /// <returns>One report for each task, in any order.</returns>
    /// <exception cref="Model.FailureException">A task failed for good. Nothing of the step is kept.</exception>
    Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel);

    /// <summary>The reports that belong to a step's output as it is now, after lost parts of it were computed again.</summary>
    Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel);

    /// <summary>Hands each block of these buckets to <paramref name="consume"/>, one at a time. The bytes are valid during the call only.</summary>
    Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel);

    /// <summary>Offers a local file to tasks, until a commit lists its name as dead. The file stays in place, unchanged, until then.</summary>
    Task BroadcastAsync(string name, string localPath, CancellationToken cancel);

    /// <summary>No task will read this step's output again. Does nothing if the step is not kept.</summary>
    void Release(long step);

    /// <summary>Tells the job's workers. Completes when those that are alive have finalized the attempts' bundles.</summary>
    Task CommitAsync(Commit commit, CancellationToken cancel);

    /// <summary>Shows the job's committed metrics so far in the engine's own monitoring, if it has any.</summary>
    void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics);
}

/// <param name="Name">For people: "embedded", or "Spark 3.5.1 on yarn".</param>
/// <param name="KeyGroups">How many key groups suit the engine. It caps the tasks of a keyed stage.</param>
/// <param name="Distributed">Blocks cross a network, and lost ones are silently computed again.</param>
/// <param name="UiAddress">Empty if the engine has no UI.</param>
public sealed record EngineTraits(string Name, int KeyGroups, bool Distributed, string UiAddress);

/// <summary>Tasks of one stage that write one set of buckets.</summary>
/// <param name="Id">Positive, and unique in the job.</param>
/// <param name="Name">The user's transforms.</param>
/// <param name="Buckets">Tasks write buckets 0 to this, exclusive. An engine may add its own after them.</param>
/// <param name="Tasks">Task i has index i. One whose first key group was seen before runs best where it ran then.</param>
public sealed record Step(long Id, string Name, int Buckets, IReadOnlyList<TaskSpec> Tasks);
