using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Model.Plans;

/// <summary>What a key group's summary means, to the coordinator as to the worker.</summary>
public static class KeyGroups
{
    public static KeyGroup Empty(int id) => new()
    {
        Id = id,
        NextEventTimer = EventTime.Never,
        NextProcessingTimer = EventTime.Never,
        NextExpiry = EventTime.Never,
        NextSorted = EventTime.Never,
        Hold = EventTime.Never,
    };

    /// <summary>Whether a task would find something to do in the group, even with no input.</summary>
    public static bool IsDue(KeyGroup group, Stage stage, Clocks clocks) =>
        group.NextEventTimer <= EventsUntil(clocks.Watermark)
        || group.NextSorted <= SortedUntil(stage, clocks.Watermark)
        || group.NextProcessingTimer <= (stage.Kind == Stage.Types.Kind.Groups ? clocks.TriggerTime : TimersUntil(clocks, clocks.Watermark, group.NextProcessingTimer))
        || group.NextExpiry <= ExpiriesUntil(clocks.Watermark, group.NextProcessingTimer)
        || (clocks.Watermark >= EventTime.Max && group.NextProcessingTimer == EventTime.Never && group.Runs.Count > 0);

    /// <summary>An event-time timer fires once the watermark is past it, and at the end of time whatever it is set for.</summary>
    public static long EventsUntil(long watermark) => watermark >= EventTime.Max ? EventTime.Max : watermark - 1;

    public static long SortedUntil(Stage stage, long watermark) =>
        watermark >= EventTime.Max ? EventTime.Max : watermark - 1 - PlanWindowing.AllowedLateness(stage);

    /// <summary>Under a TestStream, a timer that the real clock cannot have set was set by a fake one, which starts at 0 as the TestStream's does.</summary>
    public static long TimersUntil(Clocks clocks, long watermark, long firstTimer) =>
        clocks.FastForward && watermark >= EventTime.Max ? EventTime.Max
        : clocks.HasTestStreamTime && firstTimer < TestStreamClock.EarliestRealTime ? clocks.TestStreamTime
        : clocks.TimerTime;

    /// <summary>The global window stays open for its processing-time timers, which may be all that drives a pipeline.</summary>
    public static long ExpiriesUntil(long watermark, long nextProcessingTimer) =>
        Math.Min(watermark - 1, nextProcessingTimer == EventTime.Never ? EventTime.Max : EventTime.EndOfGlobalWindow - 1);
}
