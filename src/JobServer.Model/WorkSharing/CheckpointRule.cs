using JobServer.Protocol;

namespace JobServer.Model.WorkSharing;

/// <summary>
/// When the worker checkpoints the bundle that a task's new restrictions of an unbounded splittable DoFn share, so that its round
/// can end. A restriction with a reader of its own has a <see cref="Sources.SourceTurn"/> instead.
/// </summary>
/// <param name="After">How long the bundle may run.</param>
/// <param name="Elements">How many elements it may produce, or 0 for any number.</param>
public sealed record CheckpointRule(TimeSpan After, long Elements)
{
    /// <summary>In Beam, a checkpoint is a split that keeps none of the remaining work.</summary>
    public const double FractionToKeep = 0;

    public bool LimitsElements => Elements > 0;

    /// <returns>Null if the task is not to checkpoint.</returns>
    public static CheckpointRule? For(Stage stage, TaskSpec task)
    {
        if (stage.Kind != Stage.Types.Kind.Splittable || task.CheckpointAfterMillis <= 0)
        {
            return null;
        }

        return new CheckpointRule(TimeSpan.FromMilliseconds(task.CheckpointAfterMillis), task.CheckpointAfterElements);
    }
}
