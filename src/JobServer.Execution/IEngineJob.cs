using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Storage;

namespace JobServer.Execution;

/// <summary>
/// One job on an engine, as its coordinator uses it. Calls may overlap. Disposing it stops the job's tasks and
/// harnesses, and frees all that it holds.
/// </summary>
public interface IEngineJob : IAsyncDisposable
{
    EngineTraits Traits { get; }

    /// <summary>How many tasks can run at once. On a cluster this changes as executors come and go.</summary>
    int Slots { get; }

    /// <summary>
    /// How many slots the cluster may grow to, if tasks wait for one. It is at least <see cref="Slots"/>, and
    /// <see cref="int.MaxValue"/> if no setting bounds it.
    /// </summary>
    int MaxSlots => Slots;

    /// <summary>
    /// The job's <c>checkpoint_dir</c>, or else its <see cref="ExecutionRequest.StoreFolder"/>. Tasks see the same store.
    /// </summary>
    IFileStore Store { get; }

    /// <summary>Opens another folder, such as that of a savepoint. It returns null if the engine has no Hadoop.</summary>
    IFileStore? OpenHadoopFolder(string address) => null;

    /// <summary>Runs each task, with the engine's own retries, and keeps the output until the step is released.</summary>
    /// <returns>One report for each task, in any order.</returns>
    /// <exception cref="Model.FailureException">A task failed and will not be retried. Nothing of the step is kept.</exception>
    Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel);

    /// <summary>
    /// Gets the reports that describe a step's current output. They differ from those that <see cref="RunAsync"/>
    /// returned if part of the output was lost and computed again.
    /// </summary>
    Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel);

    /// <summary>
    /// Passes each block of these buckets to <paramref name="consume"/>, one at a time. The bytes are valid only during
    /// that call.
    /// </summary>
    Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel);

    /// <summary>
    /// Makes a local file available to tasks, until a commit lists its name as dead. The caller must leave the file in
    /// place and unchanged until then.
    /// </summary>
    Task BroadcastAsync(string name, string localPath, CancellationToken cancel);

    /// <summary>
    /// Whether the engine may lose the output of a step that has run, and then compute it again from the step's input.
    /// </summary>
    bool CanLose(long step) => Traits.Distributed;

    /// <summary>Frees a step's output, which no task will read again. It does nothing if the output is not kept.</summary>
    void Release(long step);

    /// <summary>
    /// Sends a commit to the job's workers. It completes when those that are alive have finalized the attempts' bundles.
    /// </summary>
    Task CommitAsync(Commit commit, CancellationToken cancel);

    /// <summary>Finds out, after a failure, whether the engine can still run the job's tasks.</summary>
    Task<bool> CheckAliveAsync(CancellationToken cancel) => Task.FromResult(true);

    /// <summary>Shows the job's committed metrics in the engine's own monitoring, if it has any.</summary>
    void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics);
}

/// <summary>What the coordinator needs to know about an engine. It does not change while a job runs.</summary>
/// <param name="Name">For display, such as "embedded" or "Spark 3.5.1 on yarn".</param>
/// <param name="KeyGroups">How many key groups suit the engine. A keyed stage has at most this many tasks.</param>
/// <param name="Distributed">Blocks cross a network, and the engine computes lost ones again without notice.</param>
/// <param name="UiAddress">Empty if the engine has no UI.</param>
public sealed record EngineTraits(string Name, int KeyGroups, bool Distributed, string UiAddress)
{
    /// <summary>Tasks run in more than one worker, each of which has its own harnesses.</summary>
    public bool HasSeveralWorkers { get; init; }
}

/// <summary>Tasks of one stage that write one set of buckets. On Spark, a step is one shuffle.</summary>
/// <param name="Id">Positive, and unique in this run of the job.</param>
/// <param name="Name">The stage's name, which lists the user's transforms.</param>
/// <param name="Buckets">How many buckets the tasks write, numbered from 0. An engine may add its own after them.</param>
/// <param name="Tasks">
/// Task i has index i. A task with a lane runs best on the worker that last ran that lane of the stage.
/// </param>
public sealed record Step(long Id, string Name, int Buckets, IReadOnlyList<TaskSpec> Tasks);
