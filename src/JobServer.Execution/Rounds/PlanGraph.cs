using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>A plan, with who writes and who reads each channel.</summary>
internal sealed class PlanGraph
{
    public PlanGraph(Plan plan)
    {
        Plan = plan;
        Outputs = [.. plan.Stages.Select(stage => stage.Outputs.SelectMany(output => output.Channels).Distinct().ToList())];
        Writers = plan.Stages.SelectMany(stage => Outputs[stage.Id].Select(channel => (channel, stage))).ToLookup(pair => pair.channel, pair => pair.stage);
        Readers = plan.Stages.SelectMany(stage => ViewsOf(stage).Append(stage.InputChannel).Select(channel => (channel, stage))).ToLookup(pair => pair.channel, pair => pair.stage);
        Views = [.. plan.Channels.Where(channel => channel.Kind == Channel.Types.Kind.View)];
    }

    public Plan Plan { get; }

    /// <summary>By stage: the channels that it writes.</summary>
    public IReadOnlyList<IReadOnlyList<int>> Outputs { get; }

    public ILookup<int, Stage> Writers { get; }

    public ILookup<int, Stage> Readers { get; }

    public IReadOnlyList<Channel> Views { get; }

    public static IEnumerable<int> ViewsOf(Stage stage) => stage.SideInputs.Select(use => use.Channel).Distinct();
}
