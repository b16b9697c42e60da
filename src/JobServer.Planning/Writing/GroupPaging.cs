using JobServer.Planning.Fusion;
using JobServer.Protocol;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Writing;

/// <summary>
/// Decides for <see cref="PlanWriter"/> which stages may be given a large group as a state-backed iterable: a token through which the
/// harness reads the values a page at a time. A GroupByKey's own harness can be given one. So can later stages, if the groups reach them
/// without passing through a harness.
/// </summary>
internal static class GroupPaging
{
    /// <summary>Changes the shapes of the channels that may carry tokens.</summary>
    /// <param name="drafts">In the order of the plan's stages, all of whose channels have been added.</param>
    /// <returns>The stages whose input may hold tokens.</returns>
    public static HashSet<StageDraft> Apply(List<StageDraft> drafts, Plan plan, ChannelPlanner channels)
    {
        var readersByChannel = plan.Stages
            .Where(stage => stage.InputChannel != PlanWriter.NoInputChannel)
            .ToDictionary(stage => stage.InputChannel, stage => drafts[stage.Id]);

        var pagedStages = new HashSet<StageDraft>();
        foreach (var grouping in drafts.Where(draft => draft.Kind == StageKind.Groups))
        {
            var groups = channels.OutputsOf(grouping).GetValueOrDefault(grouping.Root);
            if (grouping.HarnessEnvironment(writesOutput: groups is not null) is { } environment)
            {
                if (environment.CanPageGroupsFor(grouping.RootConsumers))
                {
                    pagedStages.Add(grouping);
                }
            }
            else if (groups is not null && AllReadersCanPage(groups, readersByChannel))
            {
                pagedStages.Add(grouping);
                groups.Shape = WithStateBackedValues(groups.Shape);
                foreach (var channelId in groups.Channels)
                {
                    pagedStages.Add(readersByChannel[channelId]);
                    plan.Channels[channelId].Shape = groups.Shape;
                }
            }
        }

        return pagedStages;
    }

    /// <summary>A channel that is no stage's main input is a side input, which must hold whole groups.</summary>
    private static bool AllReadersCanPage(StageOutput groups, Dictionary<int, StageDraft> readersByChannel) =>
        groups.Channels.All(channelId => readersByChannel.TryGetValue(channelId, out var reader) && CanPage(reader));

    private static bool CanPage(StageDraft reader)
    {
        if (reader.Kind is not (StageKind.Elements or StageKind.Stateful))
        {
            return false;
        }

        // Time-sorted input is kept in state, and a token there would outlive the values that it refers to.
        if (reader.FirstNode.ParDo is { RequiresTimeSortedInput: true })
        {
            return false;
        }

        return reader.Environment is not null && reader.Environment.CanPageGroupsFor(reader.RootConsumers);
    }

    private static ElementShape WithStateBackedValues(ElementShape groupShape)
    {
        var shape = groupShape.Clone();
        var values = shape.Value.Parts[1];
        values.Kind = CoderShape.Types.Kind.StateBackedIterable;
        return shape;
    }
}
