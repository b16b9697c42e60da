using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Model.Triggers;

/// <summary>A pane to emit.</summary>
public readonly record struct Firing(long Timestamp, Pane Pane);

/// <summary>
/// When a window emits panes, and what they are called. A round is one instant: its elements are late only if they are behind
/// the previous watermark, and the trigger is asked once, at the new one. Windows are given by their last instant.
/// </summary>
public sealed class PaneRules(WindowingStrategy strategy)
{
    private readonly TriggerMachine _trigger = new(strategy.Trigger);

    public int TriggerSlots => _trigger.Slots;

    public bool Accumulates => strategy.AccumulationMode == AccumulationMode.Types.Enum.Accumulating;

    public long Expiry(long window) => EventTime.Expiry(window, strategy.AllowedLateness);

    /// <summary>The timestamp of a pane whose on-time elements span these.</summary>
    public long Timestamp(long window, long earliest, long latest) => strategy.OutputTime switch
    {
        OutputTime.Types.Enum.EarliestInPane => Math.Min(earliest, window),
        OutputTime.Types.Enum.LatestInPane => Math.Min(latest, window),
        _ => window,
    };

    /// <param name="earliest">Of the elements that are not behind the previous watermark, or <see cref="EventTime.Never"/>.</param>
    public void Add(WindowState state, long window, long count, long earliest, long latest, Clocks clocks)
    {
        state.Pending += count;
        _trigger.OnElements(state.Trigger, count, clocks.TriggerTime);
        if (window >= clocks.PreviousWatermark && (earliest != EventTime.Never || Timestamp(window, long.MinValue, long.MinValue) == window))
        {
            CombineHold(state, Timestamp(window, earliest, latest));
        }
    }

    /// <summary>Folds a window into the one that it merges into. Pane indices stay those of <paramref name="state"/>.</summary>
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

    /// <summary>Asks the trigger, and closes the window if it has finished or expired.</summary>
    /// <param name="fired">Whether the pending elements were released, even if no pane was worth emitting.</param>
    public Firing? Advance(WindowState state, long window, Clocks clocks, out bool fired)
    {
        var clock = new TriggerClock(clocks.Watermark > window, clocks.TriggerTime);
        var expired = clocks.Watermark > Expiry(window);
        state.Passed = clock.WindowPassed;
        var ready = !state.Closed && _trigger.IsReady(state.Trigger, clock);
        fired = ready || (expired && !state.Closed);
        if (!fired)
        {
            return null;
        }

        if (ready)
        {
            _trigger.OnFire(state.Trigger, clock);
        }

        state.Closed = expired || _trigger.IsFinished(state.Trigger);
        var timing = state.OnTimePanes > 0 || (clocks.PreviousWatermark > window && state.Hold == EventTime.Never) ? PaneTiming.Late
            : clock.WindowPassed ? PaneTiming.OnTime
            : PaneTiming.Early;
        var wanted = state.Pending > 0
            || (timing == PaneTiming.OnTime && strategy.OnTimeBehavior != OnTimeBehavior.Types.Enum.FireIfNonempty)
            || (state.Closed && strategy.ClosingBehavior == ClosingBehavior.Types.Enum.EmitAlways);
        var timestamp = Math.Min(state.Hold, window);
        (state.Pending, state.Hold) = (0, EventTime.Never);
        if (!wanted)
        {
            return null;
        }

        var onTimeIndex = timing == PaneTiming.Early ? -1 : state.OnTimePanes++;
        return new Firing(timestamp, new Pane(state.Panes == 0, state.Closed, timing, state.Panes++, onTimeIndex));
    }

    /// <summary>The window needs <see cref="Advance"/> once the watermark is past this.</summary>
    public long NextEventTime(WindowState state, long window) => state.Passed || state.Closed ? Expiry(window) : window;

    public long NextProcessingTime(WindowState state, Clocks clocks) =>
        state.Closed ? EventTime.Never : _trigger.NextDeadline(state.Trigger, clocks.TriggerTime);

    /// <summary>
    /// How far the window lets the output watermark go. The end of a window that the watermark has yet to pass needs no hold,
    /// since it is asked again in the very round that passes it.
    /// </summary>
    public static long Hold(WindowState state, long window) => state.Hold < window || state.Passed ? state.Hold : EventTime.Never;

    private void CombineHold(WindowState state, long hold) =>
        state.Hold = state.Hold == EventTime.Never ? hold
            : strategy.OutputTime == OutputTime.Types.Enum.EarliestInPane ? Math.Min(state.Hold, hold)
            : Math.Max(state.Hold, hold);
}
