using JobServer.Model;
using JobServer.Model.Triggers;
using JobServer.Shuffle.Grouping;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Worker.Groups;

/// <summary>Runs a GroupByKey for one round, a key group at a time, so that only one group's elements need memory.</summary>
internal static class GroupsTask
{
    public static void Run(Attempt attempt, BundleHandler handler, BundleFeed feed, SideInputGate gate)
    {
        var (clocks, merging) = (attempt.Clocks, attempt.Stage.Grouping?.Merging ?? Merging.None);
        var rules = new PaneRules(attempt.Stage.Windowing);
        var allAtOnce = clocks is { PreviousWatermark: <= EventTime.Min, Watermark: >= EventTime.Max } && merging != Merging.Custom;
        handler.Groups = new PagedGroups();
        using var grouper = new Grouper(attempt.Input.Coder, merging != Merging.None, clocks.PreviousWatermark, attempt.Memory / (allAtOnce ? 2 : 3), attempt.Scratch);
        using var panes = new PaneWriter(attempt, feed, gate, handler.Groups);
        using var state = new KeyedState(attempt, attempt.Memory / 3);
        using var triggered = new TriggeredGrouping(attempt, rules, panes);
        foreach (var group in state.Groups)
        {
            while (attempt.Input.MoveNext(group.Stored.Id))
            {
                grouper.Add(attempt.Input.Elements, attempt.Input.OnDisk);
            }

            using var fragments = grouper.Drain();
            if (allAtOnce && group.Stored.Runs.Count == 0)
            {
                SinglePaneGrouping.Run(fragments, attempt.Input.Coder.Window, merging == Merging.Sessions, rules, panes);
            }
            else
            {
                triggered.Run(fragments, group);
            }
        }

        // The harness may page through spilled groups until its bundle ends.
        panes.Flush();
        feed.EndBundle();
        state.Save(_ => clocks.Watermark >= EventTime.Max);
        attempt.Report.SpilledBytes += grouper.SpilledBytes + panes.SpilledBytes;
    }
}
