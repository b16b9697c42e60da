using JobServer.Planning.Fusion;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Writing;

/// <summary>
/// Finds the stages whose input may hold a large group as a token, through which the harness reads the values a page at a time.
/// A GroupByKey's own harness can be given one. So can later stages, if the groups reach them without passing through an SDK.
/// </summary>
internal sealed class GroupPaging
{
    private readonly HashSet<StageDraft> _paged = [];

    /// <param name="drafts">In the order of the plan's stages, all of whose channels have been added.</param>
    public GroupPaging(List<StageDraft> drafts, Plan plan, ChannelPlanner channels)
    {
        var readers = plan.Stages.Where(stage => stage.InputChannel >= 0).ToDictionary(stage => stage.InputChannel, stage => drafts[stage.Id]);
        foreach (var grouping in drafts.Where(draft => draft.Kind == Kind.Groups))
        {
            var output = channels.OutputsOf(grouping).GetValueOrDefault(grouping.Root);
            var environment = grouping.Environment ?? (grouping.Recodes && output is not null ? grouping.Root.Owner : null);
            if (environment is not null)
            {
                if (environment.PagesGroupsFor(grouping.NodesThatReadRoot))
                {
                    _paged.Add(grouping);
                }

                continue;
            }

            // A side input has no stage that reads it as its input.
            if (output is null || !output.Channels.All(channel => readers.TryGetValue(channel, out var reader) && CanPage(reader)))
            {
                continue;
            }

            _paged.Add(grouping);
            output.Shape = WithTokens(output.Shape);
            foreach (var channel in output.Channels)
            {
                _paged.Add(readers[channel]);
                plan.Channels[channel].Shape = output.Shape;
            }
        }
    }

    public bool IsPaged(StageDraft stage) => _paged.Contains(stage);

    /// <summary>Input that is sorted by time is kept in state, which does not keep a token's values alive.</summary>
    private static bool CanPage(StageDraft reader) =>
        reader.Kind is Kind.Elements or Kind.Stateful
        && reader.Starter.ParDo is not { RequiresTimeSortedInput: true }
        && reader.Environment is { } environment
        && environment.PagesGroupsFor(reader.NodesThatReadRoot);

    private static ElementShape WithTokens(ElementShape groups)
    {
        var shape = groups.Clone();
        shape.Value.Parts[1].Kind = CoderShape.Types.Kind.StateBackedIterable;
        return shape;
    }
}
