using JobServer.Protocol;

namespace JobServer.Model.Plans;

/// <summary>
/// The rules for when a timer, a sorted element or a window's expiry is due. A key group's summary holds the earliest time of each.
/// The coordinator applies the rules to the summary to decide whether the group needs a task, and the worker applies them to the
/// group's state to decide what fires. They are in one place because the two must agree: otherwise a timer would never fire, or a
/// task that finds nothing to do would run in every round.
/// </summary>
/// <remarks>Each method whose name ends in Until returns the latest time that is due, inclusive.</remarks>
public static class DueTimes
{
    /// <summary>The summary of a key group that has no state.</summary>
    public static KeyGroup EmptyKeyGroup(int id) => new()
    {
        Id = id,
        NextEventTimer = EventTime.Never,
        NextProcessingTimer = EventTime.Never,
        NextExpiry = EventTime.Never,
        NextSorted = EventTime.Never,
        Hold = EventTime.Never,
    };

    /// <summary>Whether a task would find something to do in the group, even with no input.</summary>
    public static bool IsDue(KeyGroup group, Stage stage, Clocks clocks)
    {
        var watermark = clocks.Watermark;

        // The processing-time timers of a GroupByKey are the deadlines of its triggers, which have a clock of their own.
        var processingTime = stage.Kind == Stage.Types.Kind.Groups
            ? clocks.TriggerTime
            : ProcessingTimersDueUntil(clocks, watermark, group.NextProcessingTimer);
        var hasStateToFree = watermark >= EventTime.Max && group.NextProcessingTimer == EventTime.Never && group.Runs.Count > 0;

        return group.NextEventTimer <= EventTimersDueUntil(watermark)
            || group.NextSorted <= SortedInputDueUntil(stage, watermark)
            || group.NextProcessingTimer <= processingTime
            || group.NextExpiry <= ExpiriesDueUntil(watermark, group.NextProcessingTimer)
            || hasStateToFree;
    }

    /// <summary>An event-time timer fires once the watermark is past it. At the end of time, every one fires.</summary>
    public static long EventTimersDueUntil(long watermark) => watermark >= EventTime.Max ? EventTime.Max : watermark - 1;

    /// <summary>
    /// An element for a DoFn that requires time-sorted input is due once no earlier one can come, even within the allowed lateness.
    /// </summary>
    public static long SortedInputDueUntil(Stage stage, long watermark) =>
        watermark >= EventTime.Max ? EventTime.Max : watermark - 1 - PlanWindowing.AllowedLateness(stage);

    /// <summary>The processing time by which a DoFn's timers fire.</summary>
    /// <param name="firstTimer">The time of the key group's earliest processing-time timer.</param>
    public static long ProcessingTimersDueUntil(Clocks clocks, long watermark, long firstTimer)
    {
        if (clocks.FastForward && watermark >= EventTime.Max)
        {
            return EventTime.Max;
        }

        // The real clock cannot have set so early a timer. A test's own clock did, which starts at 0 as the TestStream's does.
        if (clocks.HasTestStreamTime && firstTimer < TestStreamClock.MinRealTime)
        {
            return clocks.TestStreamTime;
        }

        return clocks.TimerTime;
    }

    /// <summary>
    /// A window expires once the watermark is past its expiry. The global window is the exception: it stays open while any key of
    /// the group has a processing-time timer, because such timers may be all that drives a pipeline.
    /// </summary>
    public static long ExpiriesDueUntil(long watermark, long nextProcessingTimer)
    {
        var limit = nextProcessingTimer == EventTime.Never ? EventTime.Max : EventTime.EndOfGlobalWindow - 1;
        return Math.Min(watermark - 1, limit);
    }
}
