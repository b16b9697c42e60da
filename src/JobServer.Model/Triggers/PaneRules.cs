using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Model.Triggers;

/// <summary>A pane to emit, and the timestamp of the element that carries it.</summary>
public readonly record struct Firing(long Timestamp, Pane Pane);

/// <summary>
/// Decides for a GroupByKey when a window emits a pane, and with what timing, index and timestamp. It holds no state of its own:
/// the worker keeps a <see cref="WindowState"/> for each key and window. Every parameter named <c>window</c> is a max timestamp.
/// </summary>
/// <remarks>
/// All the elements of a round count as arriving together. They are late only if they are behind the previous round's watermark, and
/// the trigger is asked once, at the new watermark. So in each round the worker:
/// <list type="number">
/// <item>calls <see cref="Merge"/> for windows that merge, and <see cref="Add"/> for a window's new elements;</item>
/// <item>calls <see cref="Advance"/>, and emits the pane that it may return;</item>
/// <item>stores <see cref="NextEventTime"/>, <see cref="NextProcessingTime"/> and <see cref="Hold"/> with the state.</item>
/// </list>
/// Beam's own runners have these rules in ReduceFnRunner, and in PaneInfoTracker and WatermarkHold beside it:
/// https://github.com/apache/beam/blob/master/runners/core-java/src/main/java/org/apache/beam/runners/core/ReduceFnRunner.java
/// </remarks>
public sealed class PaneRules(WindowingStrategy strategy)
{
    private readonly TriggerNode _trigger = new TriggerMachine(strategy.Trigger).Root;

    /// <summary>The number of slots that a <see cref="WindowState"/> needs for this trigger.</summary>
    public int TriggerSlots => _trigger.SlotCount;

    public bool Accumulates => strategy.AccumulationMode == AccumulationMode.Types.Enum.Accumulating;

    /// <summary>
    /// The window's hold on the output watermark, or <see cref="EventTime.Never"/>. A hold at the end of a window is left out until
    /// the watermark has passed it: until then the input watermark is no later, and the window is advanced in the round that passes it.
    /// </summary>
    public static long Hold(WindowState state, long window) => state.Hold < window || state.Passed ? state.Hold : EventTime.Never;

    public long Expiry(long window) => EventTime.Expiry(window, strategy.AllowedLateness);

    /// <summary>Applies the timestamp combiner, given the earliest and the latest timestamp of a pane's elements.</summary>
    public long Timestamp(long window, long earliest, long latest) => strategy.OutputTime switch
    {
        OutputTime.Types.Enum.EarliestInPane => Math.Min(earliest, window),
        OutputTime.Types.Enum.LatestInPane => Math.Min(latest, window),
        _ => window,
    };

    /// <summary>Takes note of a window's new elements.</summary>
    /// <param name="earliest">The least timestamp that is not behind the previous watermark, or <see cref="EventTime.Never"/>.</param>
    public void Add(WindowState state, long window, long count, long earliest, long latest, Clocks clocks)
    {
        state.Pending += count;
        _trigger.OnElements(state.Trigger, count, clocks.TriggerTime);

        // The output watermark cannot go back, so nothing may hold it at a time that is behind the previous watermark.
        if (window < clocks.PreviousWatermark)
        {
            return;
        }

        var anyElementIsOnTime = earliest != EventTime.Never;
        var holdsAtEndOfWindow = strategy.OutputTime is not (OutputTime.Types.Enum.EarliestInPane or OutputTime.Types.Enum.LatestInPane);
        if (anyElementIsOnTime || holdsAtEndOfWindow)
        {
            CombineHold(state, Timestamp(window, earliest, latest));
        }
    }

    /// <summary>Folds a window into the one that it merges into. Pane indices stay those of <paramref name="state"/>.</summary>
    /// <param name="window">The max timestamp of the merged window.</param>
    public void Merge(WindowState state, long window, WindowState other, Clocks clocks)
    {
        state.Pending += other.Pending;
        _trigger.Merge(state.Trigger, other.Trigger);
        if (window >= clocks.PreviousWatermark)
        {
            _trigger.Reopen(state.Trigger);
        }

        state.Closed = _trigger.IsFinished(state.Trigger);
        if (other.Hold != EventTime.Never)
        {
            CombineHold(state, Timestamp(window, other.Hold, other.Hold));
        }
    }

    /// <summary>Fires the window if its trigger is ready or it has expired, and closes it if it can fire no more.</summary>
    /// <param name="fired">Whether the window fired. A firing with no new elements may still emit no pane.</param>
    /// <returns>The pane to emit, if there is one.</returns>
    public Firing? Advance(WindowState state, long window, Clocks clocks, out bool fired)
    {
        var clock = new TriggerClock(WindowPassed: clocks.Watermark > window, clocks.TriggerTime);
        state.Passed = clock.WindowPassed;
        if (state.Closed)
        {
            fired = false;
            return null;
        }

        var isReady = _trigger.IsReady(state.Trigger, clock);
        var isExpired = clocks.Watermark > Expiry(window);
        fired = isReady || isExpired;
        if (!fired)
        {
            return null;
        }

        if (isReady)
        {
            _trigger.OnFire(state.Trigger, clock);
        }

        state.Closed = isExpired || _trigger.IsFinished(state.Trigger);
        return ReleasePending(state, window, clocks);
    }

    /// <summary>The window needs <see cref="Advance"/> once the watermark is past this.</summary>
    public long NextEventTime(WindowState state, long window) => state.Passed || state.Closed ? Expiry(window) : window;

    /// <summary>The window needs <see cref="Advance"/> once processing time reaches this, which may be never.</summary>
    public long NextProcessingTime(WindowState state, Clocks clocks) =>
        state.Closed ? EventTime.Never : _trigger.NextDeadline(state.Trigger, clocks.TriggerTime);

    private static PaneTiming TimingOf(WindowState state, long window, Clocks clocks)
    {
        // Only the first pane that is not early can be on time.
        if (state.OnTimePanes > 0)
        {
            return PaneTiming.Late;
        }

        // The watermark passed the window in an earlier round, and nothing held the output watermark back for this pane.
        if (clocks.PreviousWatermark > window && state.Hold == EventTime.Never)
        {
            return PaneTiming.Late;
        }

        return state.Passed ? PaneTiming.OnTime : PaneTiming.Early;
    }

    /// <summary>Clears the pending elements and their hold, and counts the pane if one is to be emitted.</summary>
    private Firing? ReleasePending(WindowState state, long window, Clocks clocks)
    {
        var timing = TimingOf(state, window, clocks);
        var timestamp = Math.Min(state.Hold, window);
        var emits = state.Pending > 0 || EmitsEmptyPane(timing, isLast: state.Closed);
        state.Pending = 0;
        state.Hold = EventTime.Never;
        if (!emits)
        {
            return null;
        }

        var onTimeIndex = Pane.NoOnTimeIndex;
        if (timing != PaneTiming.Early)
        {
            onTimeIndex = state.OnTimePanes;
            state.OnTimePanes++;
        }

        var pane = new Pane(IsFirst: state.Panes == 0, IsLast: state.Closed, timing, Index: state.Panes, onTimeIndex);
        state.Panes++;
        return new Firing(timestamp, pane);
    }

    private bool EmitsEmptyPane(PaneTiming timing, bool isLast)
    {
        if (timing == PaneTiming.OnTime && strategy.OnTimeBehavior != OnTimeBehavior.Types.Enum.FireIfNonempty)
        {
            return true;
        }

        return isLast && strategy.ClosingBehavior == ClosingBehavior.Types.Enum.EmitAlways;
    }

    private void CombineHold(WindowState state, long hold)
    {
        if (state.Hold == EventTime.Never)
        {
            state.Hold = hold;
        }
        else if (strategy.OutputTime == OutputTime.Types.Enum.EarliestInPane)
        {
            state.Hold = Math.Min(state.Hold, hold);
        }
        else
        {
            state.Hold = Math.Max(state.Hold, hold);
        }
    }
}
