using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Model.Plans;

/// <summary>
/// Converts the times of processing-time timers between the SDK's clock and the runner's. An SDK sets them by the real clock. The runner's
/// is ahead of that by all that a TestStream has advanced it so far, and only later advances may bring a timer closer.
/// </summary>
public static class TestStreamClock
{
    /// <summary>In September 2001. An earlier timer was set by a test's own clock, which starts at 0 as the TestStream's does.</summary>
    public const long EarliestRealTime = 1_000_000_000_000;

    public static long ToRunnerTime(long sdkTime, Clocks clocks)
    {
        if (sdkTime < EarliestRealTime)
        {
            return sdkTime;
        }

        return EventTime.Clamp(EventTime.Clamp(sdkTime) + clocks.TimerOffset);
    }

    public static long ToSdkTime(long runnerTime, Clocks clocks)
    {
        if (runnerTime < EarliestRealTime)
        {
            return runnerTime;
        }

        return Math.Max(EarliestRealTime, runnerTime - clocks.TimerOffset);
    }
}
