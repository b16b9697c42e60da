using JobServer.Model.Plans;
using JobServer.Model.Triggers;
using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Groups;

/// <summary>Decides whether a GroupByKey's trigger is evaluated after each element, and not once in a round. It has no state.</summary>
/// <remarks>
/// Beam's model allows both. A real stream takes the cheaper way, since its rounds divide the elements arbitrarily anyway. A TestStream's
/// elements come in an exact order, and a test of a count trigger expects it to fire at the element that reaches the count, as on Prism:
/// https://github.com/apache/beam/blob/master/sdks/go/test/integration/primitives/windowinto.go
/// </remarks>
internal static class ElementwiseTriggering
{
    public static bool AppliesTo(TaskDefinition task)
    {
        // An event that adds elements moves no watermark. Elements that come with a watermark, such as on-time panes, arrive together.
        var plan = task.Plan;
        if (plan.TestStreams.Count == 0 || task.Clocks.Watermark != task.Clocks.PreviousWatermark)
        {
            return false;
        }

        if (!new TriggerMachine(task.Stage.Windowing.Trigger).CountsElements)
        {
            return false;
        }

        var testStreams = plan.TestStreams.SelectMany(stream => stream.Stages);
        if (!ChannelsDownstreamOf(plan, testStreams).Contains(task.Stage.InputChannel))
        {
            return false;
        }

        // A side input that fires early takes all that it gets in a round as its new pane, so a round must not give it several.
        var downstream = ChannelsDownstreamOf(plan, [task.Spec.Stage]).Select(id => plan.Channels[id]);
        return !downstream.Any(channel => channel.Kind == Channel.Types.Kind.View && PlanWindowing.FiresEarly(channel));
    }

    /// <summary>The channels that the stages' elements may reach. One pass finds them, because stages are in dependency order.</summary>
    private static HashSet<int> ChannelsDownstreamOf(Plan plan, IEnumerable<int> stageIds)
    {
        var starts = stageIds.ToHashSet();
        var channels = new HashSet<int>();
        foreach (var (id, stage) in plan.Stages.Index())
        {
            if (starts.Contains(id) || channels.Contains(stage.InputChannel))
            {
                channels.UnionWith(stage.Outputs.SelectMany(output => output.Channels));
            }
        }

        return channels;
    }
}
