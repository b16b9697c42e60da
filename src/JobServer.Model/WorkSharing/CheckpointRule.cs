using JobServer.Protocol;

namespace JobServer.Model.WorkSharing;

/// <summary>When the worker makes a bundle of an unbounded splittable DoFn checkpoint, so that its round can end.</summary>
/// <param name="After">How long the bundle may run.</param>
/// <param name="Elements">How many elements it may produce, or 0 for any number.</param>
public sealed record CheckpointRule(TimeSpan After, long Elements)
{
    /// <summary>In Beam, a checkpoint is a split that keeps none of the remaining work.</summary>
    public const double FractionToKeep = 0;

    private const long MinTurnMillis = 20;

    public bool LimitsElements => Elements > 0;

    /// <summary>
    /// Divides a task's time and elements equally among its turns. Each residual has a bundle to itself, since one
    /// restriction that never ends would starve those behind it. All other input shares one more turn.
    /// </summary>
    /// <returns>Null if the task is not to checkpoint.</returns>
    public static CheckpointRule? For(Stage stage, TaskSpec task)
    {
        if (stage.Kind != Stage.Types.Kind.Splittable || task.CheckpointAfterMillis <= 0)
        {
            return null;
        }

        var hasOtherInput = task.Reads.Count > 0 || task.PushedBack.Count > 0;
        var turns = Math.Max(1, task.Residuals.Count + (hasOtherInput ? 1 : 0));
        var millis = Math.Max(MinTurnMillis, task.CheckpointAfterMillis / turns);
        var elements = task.CheckpointAfterElements == 0 ? 0 : Math.Max(1, task.CheckpointAfterElements / turns);
        return new CheckpointRule(TimeSpan.FromMilliseconds(millis), elements);
    }
}
