using JobServer.Protocol;

namespace JobServer.Model.Plans;

/// <summary>
/// Converts the times of processing-time timers between the SDK's clock and the runner's, for a worker. An SDK sets timers by the real
/// clock, while the runner's clock is ahead of that by all that a TestStream has advanced it so far.
/// </summary>
/// <remarks>
/// For example, a TestStream has advanced processing time by an hour, and a DoFn then sets a timer for ten seconds from the real time.
/// Taken as it is, the timer would be due at once. With the hour added, it waits for ten more seconds to pass or be advanced.
/// </remarks>
public static class TestStreamClock
{
    /// <summary>
    /// A time in September 2001. An earlier timer is taken to be set by a test's own clock, which starts at 0 as the TestStream's does,
    /// and so needs no conversion.
    /// </summary>
    internal const long MinRealTime = 1_000_000_000_000;

    public static long ToRunnerTime(long sdkTime, Clocks clocks)
    {
        if (sdkTime < MinRealTime)
        {
            return sdkTime;
        }

        return EventTime.Clamp(EventTime.Clamp(sdkTime) + clocks.TimerOffset);
    }

    public static long ToSdkTime(long runnerTime, Clocks clocks)
    {
        if (runnerTime < MinRealTime)
        {
            return runnerTime;
        }

        return Math.Max(MinRealTime, runnerTime - clocks.TimerOffset);
    }
}
