using JobServer.Model;
using JobServer.Shuffle;
using JobServer.Shuffle.Grouping;
using JobServer.Worker.Bundles;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Worker.Groups;

/// <summary>Runs a GroupByKey for one round, a key group at a time, so that only one key group's elements need memory.</summary>
internal sealed class GroupsTask(
    TaskDefinition task,
    TaskInput input,
    KeyedState state,
    SinglePaneGrouping singlePane,
    TriggeredGrouping triggered,
    PaneWriter panes,
    ElementBundler bundler)
{
    /// <returns>How many bytes of elements were spilled to disk.</returns>
    public long Run(TaskMemory memory, ScratchSpace scratch)
    {
        var clocks = task.Clocks;
        var merging = task.Stage.Grouping?.Merging ?? Merging.None;
        var isLastRound = clocks.Watermark >= EventTime.Max;
        var isOnlyRound = isLastRound && clocks.PreviousWatermark <= EventTime.Min;

        // Only the SDK can merge custom windows or make accumulators, and the single pass cannot stop to ask it.
        var needsSdk = merging == Merging.Custom || task.Stage.Grouping?.Combining?.Precombine is not null;
        var fitsSinglePass = isOnlyRound && !needsSdk;
        var isElementwise = ElementwiseTriggering.AppliesTo(task);
        var sortBytes = memory.ForSorting(storesWindows: !fitsSinglePass);
        using var grouper = new Grouper(task.ChannelCoder, merging != Merging.None, clocks.PreviousWatermark, sortBytes, scratch);
        foreach (var group in state.Groups)
        {
            if (isElementwise)
            {
                GroupOneAtATime(grouper, group);
            }
            else
            {
                // An earlier round may have stored windows without moving the watermark.
                GroupTogether(grouper, group, inSinglePass: fitsSinglePass && group.Stored.Runs.Count == 0);
            }
        }

        triggered.Finish(state.Groups);

        // The harness may page through the grouper's files until its bundle ends, so the grouper must outlive that.
        bundler.EndBundle();
        state.Save(isFinished: _ => isLastRound);
        return grouper.SpilledBytes + panes.SpilledBytes;
    }

    private void GroupTogether(Grouper grouper, KeyGroupState group, bool inSinglePass)
    {
        while (input.MoveNext(group.Stored.Id))
        {
            grouper.Add(input.Elements, input.OnDisk);
        }

        using var fragments = grouper.Drain();
        if (inSinglePass)
        {
            singlePane.Run(fragments);
        }
        else
        {
            triggered.Add(fragments, group);
        }
    }

    private void GroupOneAtATime(Grouper grouper, KeyGroupState group)
    {
        while (input.MoveNext(group.Stored.Id))
        {
            foreach (var element in task.ChannelCoder.In(input.Elements))
            {
                grouper.Add(element.Bytes);
                using var fragment = grouper.Drain();
                triggered.Add(fragment, group);
                triggered.EvaluateAdded();
            }
        }
    }
}
