using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>A plan, indexed by which stages write and read each channel. It never changes, so any thread may read it.</summary>
internal sealed class PlanGraph
{
    public PlanGraph(Plan plan)
    {
        Plan = plan;
        Outputs = [.. plan.Stages.Select(OutputsOf)];
        Writers = StagesByChannel(plan, OutputsOf);
        Readers = StagesByChannel(plan, InputsOf);
        Views = [.. plan.Channels.Where(channel => channel.Kind == Channel.Types.Kind.View)];
    }

    public Plan Plan { get; }

    /// <summary>By stage: the channels that it writes, each once.</summary>
    public IReadOnlyList<IReadOnlyList<int>> Outputs { get; }

    /// <summary>By channel: the stages that write it.</summary>
    public ILookup<int, Stage> Writers { get; }

    /// <summary>By channel: the stages that read it, as their main input or as a side input.</summary>
    public ILookup<int, Stage> Readers { get; }

    /// <summary>The channels that are side inputs.</summary>
    public IReadOnlyList<Channel> Views { get; }

    /// <summary>The channels of a stage's side inputs, each once.</summary>
    public static IEnumerable<int> ViewsOf(Stage stage) => stage.SideInputs.Select(use => use.Channel).Distinct();

    /// <summary>Whether a stage is an Impulse or a TestStream, whose input comes from the coordinator and not from a channel.</summary>
    public static bool IsRoot(Stage stage) => stage.InputChannel < 0;

    private static IEnumerable<int> InputsOf(Stage stage) => ViewsOf(stage).Append(stage.InputChannel);

    private static List<int> OutputsOf(Stage stage) => [.. stage.Outputs.SelectMany(output => output.Channels).Distinct()];

    private static ILookup<int, Stage> StagesByChannel(Plan plan, Func<Stage, IEnumerable<int>> channelsOf)
    {
        var edges = plan.Stages.SelectMany(channelsOf, (stage, channel) => (Channel: channel, Stage: stage));
        return edges.ToLookup(edge => edge.Channel, edge => edge.Stage);
    }
}
