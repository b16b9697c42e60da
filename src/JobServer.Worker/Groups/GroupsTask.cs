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

        // Only the SDK can merge custom windows, and the single pass cannot stop to ask it.
        var fitsSinglePass = isOnlyRound && merging != Merging.Custom;
        var sortBytes = memory.ForSorting(storesWindows: !fitsSinglePass);
        using var grouper = new Grouper(task.ChannelCoder, merging != Merging.None, clocks.PreviousWatermark, sortBytes, scratch);
        foreach (var group in state.Groups)
        {
            while (input.MoveNext(group.Stored.Id))
            {
                grouper.Add(input.Elements, input.OnDisk);
            }

            // An earlier round may have stored windows without moving the watermark.
            using var fragments = grouper.Drain();
            if (fitsSinglePass && group.Stored.Runs.Count == 0)
            {
                singlePane.Run(fragments);
            }
            else
            {
                triggered.Run(fragments, group);
            }
        }

        // The harness may page through the grouper's files until its bundle ends, so the grouper must outlive that.
        panes.Flush();
        bundler.EndBundle();
        state.Save(isFinished: _ => isLastRound);
        return grouper.SpilledBytes + panes.SpilledBytes;
    }
}
