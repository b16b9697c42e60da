using JobServer.Model.Sources;
using JobServer.Model.WorkSharing;
using JobServer.Worker.Files;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Sources;

/// <summary>What a task asks of the readers of its restrictions. It applies until the next task comes.</summary>
/// <param name="OpenSideInputs">Gives a bundle its own reader of the side inputs, which the task has already fetched.</param>
internal sealed record ReadRequest(
    TaskDefinition Task, WorkSharingPolicy Policy, SourceLimits Limits, Func<SideInputReader> OpenSideInputs)
{
    /// <summary>The job is about to stop or drain, so running bundles are checkpointed at once, and no more are started.</summary>
    public bool StopsReading => Task.Spec.StopReading || Task.Spec.Draining;

    /// <summary>Whether bundles may outlive the task. One with a side input may not, since the files that it reads may go.</summary>
    public bool AllowsReadAhead => !StopsReading && Task.Stage.SideInputs.Count == 0;

    /// <param name="restrictions">How many restrictions share the task's limit on elements.</param>
    public static ReadRequest For(TaskDefinition task, WorkSharingPolicy policy, TaskFiles files, int restrictions)
    {
        var elements = 0L;
        if (task.Spec.CheckpointAfterElements > 0)
        {
            elements = Math.Max(1, task.Spec.CheckpointAfterElements / Math.Max(1, restrictions));
        }

        TimeSpan? maxBundleTime = task.Job.MaxBundleTimeMillis > 0 ? TimeSpan.FromMilliseconds(task.Job.MaxBundleTimeMillis) : null;
        var limits = new SourceLimits(TimeSpan.FromMilliseconds(task.Spec.CheckpointAfterMillis), elements, maxBundleTime);
        return new ReadRequest(task, policy, limits, () => new SideInputReader(task, OpenSideInput.OpenAll(task, files)));
    }
}
