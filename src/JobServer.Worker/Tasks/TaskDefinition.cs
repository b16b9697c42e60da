using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;

namespace JobServer.Worker.Tasks;

/// <summary>
/// The facts of one task: its spec, its stage, its coders and its clocks. It holds no resources and does not change, so any
/// thread may read it, and a test can make one from two messages.
/// </summary>
internal sealed class TaskDefinition
{
    public TaskDefinition(JobSpec job, TaskSpec spec)
    {
        Job = job;
        Spec = spec;
        Stage = Plan.Stages[spec.Stage];
        Coder = new ElementCoder(Stage.InputShape);

        var hasInputChannel = Stage.InputChannel >= 0;
        ChannelCoder = hasInputChannel ? new ElementCoder(Plan.Channels[Stage.InputChannel].Shape) : Coder;
    }

    public JobSpec Job { get; }

    public TaskSpec Spec { get; }

    public Stage Stage { get; }

    public Plan Plan => Job.Plan;

    public Clocks Clocks => Spec.Clocks;

    /// <summary>The coder of the elements that go to the harness.</summary>
    public ElementCoder Coder { get; }

    /// <summary>The coder of the input channel. It differs from <see cref="Coder"/> in a GroupByKey, which reads KVs.</summary>
    public ElementCoder ChannelCoder { get; }

    /// <summary>Whether the stage follows a keyed Reshuffle, so that a key's elements must reach the harness in one bundle.</summary>
    public bool KeepsKeysTogether =>
        Stage.Kind == Stage.Types.Kind.Elements && Plan.Channels[Stage.InputChannel].Kind == Channel.Types.Kind.Keyed;

    /// <summary>The id of the transform that the stage starts with.</summary>
    public string TransformId => Stage.Stateful?.TransformId ?? Stage.TransformIds.FirstOrDefault("");

    /// <summary>The user's name for that transform.</summary>
    public string TransformName => Plan.Origins.GetValueOrDefault(TransformId)?.UniqueName ?? Stage.Name;

    public bool IsTooLarge(long elementBytes) => Job.MaxElementBytes > 0 && elementBytes > Job.MaxElementBytes;

    /// <param name="subject">What is too large, worded as the start of a sentence.</param>
    public FailureException TooLarge(string subject, long elementBytes) =>
        FailureException.Fatal($"{subject} has {elementBytes} bytes or more, and --max-element-size allows {Job.MaxElementBytes}.");
}
