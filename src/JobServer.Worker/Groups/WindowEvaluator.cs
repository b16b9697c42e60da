using JobServer.Model.Coders;
using JobServer.Model.Triggers;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Groups;

/// <summary>
/// Evaluates the triggers of windows for <see cref="TriggeredGrouping"/>, emits their panes, and stores or deletes them. It takes many
/// windows at a time, so that a combine calls the SDK only once for each of its steps. Only the task's thread calls it.
/// </summary>
internal sealed class WindowEvaluator(
    TaskDefinition task,
    PaneRules rules,
    WindowCombiner combiner,
    PaneWriter panes,
    EmptyPaneWriter emptyPanes)
{
    private readonly WindowCoder _windowCoder = task.ChannelCoder.Window;

    public void Evaluate(List<OpenWindow> windows)
    {
        combiner.Precombine(windows);
        var kept = new List<OpenWindow>(windows.Count);
        foreach (var window in windows)
        {
            var end = _windowCoder.MaxTimestamp(window.Window);
            FireIfReady(window, end);
            if (task.Clocks.Watermark > rules.Expiry(end))
            {
                window.Delete();
            }
            else
            {
                kept.Add(window);
            }
        }

        combiner.MergeAccumulators(kept);
        foreach (var window in kept)
        {
            var state = window.State;
            var end = _windowCoder.MaxTimestamp(window.Window);
            window.Save(rules.NextEventTime(state, end), rules.NextProcessingTime(state, task.Clocks), PaneRules.Hold(state, end));
        }
    }

    /// <summary>Sends on all the panes that have been emitted.</summary>
    public void Flush()
    {
        panes.Flush();
        emptyPanes.Flush();
    }

    private void FireIfReady(OpenWindow window, long end)
    {
        if (rules.Advance(window.State, end, task.Clocks, out var fired) is { } firing)
        {
            Emit(window, firing);
        }

        if (window.State.Closed || (fired && !rules.Accumulates))
        {
            window.Clear();
        }
    }

    private void Emit(OpenWindow window, Firing firing)
    {
        var contents = combiner.ContentsOf(window);
        if (contents.Count == 0 && emptyPanes.IsNeeded)
        {
            emptyPanes.Emit(window.Key, window.Window, firing);
            return;
        }

        contents.Read(panes.Add);
        panes.Emit(window.Key, window.Window, firing, contents.Count);
    }
}
