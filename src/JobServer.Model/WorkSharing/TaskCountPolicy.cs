using JobServer.Protocol;

namespace JobServer.Model.WorkSharing;

/// <summary>
/// Decides among how many tasks the coordinator divides a stage's work, before any of it has run. This is the first step of
/// the policy that <see cref="WorkSharingPolicy"/> describes.
/// </summary>
/// <param name="slots">How many tasks the engine can run at once.</param>
/// <param name="onCluster">The engine is Spark, where a task cannot know that a slot is idle.</param>
/// <param name="singlePythonProcess">See <see cref="PythonProcesses"/>.</param>
public sealed class TaskCountPolicy(int slots, bool onCluster, bool singlePythonProcess)
{
    /// <summary>Less than this starts as one task, which hands work off if it turns out to be slow.</summary>
    private const long SmallInputBytes = 64 << 10;

    /// <summary>On a cluster, more tasks than slots are what makes dynamic allocation add executors.</summary>
    private const long ClusterBytesPerTask = 64L << 20;

    private const long EmbeddedBytesPerTask = 1L << 30;
    private const long ClusterHandOffMillis = 1000;

    /// <summary>For input whose size is all that is known about it.</summary>
    public int ForBytes(long bytes)
    {
        if (bytes < SmallInputBytes)
        {
            return 1;
        }

        var bytesPerTask = onCluster ? ClusterBytesPerTask : EmbeddedBytesPerTask;
        return (int)Math.Max(slots, bytes / bytesPerTask);
    }

    /// <summary>Residuals come from a task that was slow, so their small size is no measure of the work in them.</summary>
    public int ForElements(long bytes, bool hasResiduals) => hasResiduals ? slots : ForBytes(bytes);

    /// <summary>A task with state hands nothing off, so every slot is used from the start.</summary>
    public int ForState(long bytes) => Math.Max(slots, ForBytes(bytes));

    /// <summary>A restriction is a few bytes that may stand for any amount of work, so its size is mostly ignored.</summary>
    /// <param name="buckets">How many buckets hold restrictions.</param>
    public int ForRestrictions(Splittable doFn, int buckets, long bytes, bool hasResiduals)
    {
        // The restrictions of an unbounded source stay where they start, so they are spread over all the workers.
        if (doFn.Unbounded)
        {
            return slots;
        }

        if (onCluster)
        {
            return Math.Max(slots, buckets);
        }

        // One task is enough for one interpreter, and it hands work off later if it leaves the interpreter idle.
        // A DoFn that awaits finalization cannot hand work off, so it must be spread from the start.
        if (singlePythonProcess && !hasResiduals && !doFn.Finalizes)
        {
            return ForBytes(bytes);
        }

        return slots;
    }

    /// <summary>
    /// The embedded engine lends idle slots to running tasks. A cluster cannot, so if a step there leaves slots unused, its tasks are
    /// told beforehand to hand off what they have not started after this long.
    /// </summary>
    /// <returns>Null if the tasks are not told to.</returns>
    public long? HandOffAfterMillis(int taskCount) => onCluster && taskCount < slots ? ClusterHandOffMillis : null;
}
