using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Protocol.Pipelines;

namespace JobServer.Worker.SideInputs;

/// <summary>
/// Finds how long an element must wait for a side input when the SDK is not asked which side window it reads. That is so in a
/// bounded plan, and for an SDK that cannot map windows. The result may be later than necessary, but is never too early.
/// </summary>
internal static class UnmappedWindows
{
    private const string FixedWindowsUrn = "beam:window_fn:fixed_windows:v1";
    private const string SlidingWindowsUrn = "beam:window_fn:sliding_windows:v1";
    private const int MillisPerSecond = 1000;
    private const int NanosPerMilli = 1_000_000;

    /// <summary>A watermark that is past this is past every window but the global one.</summary>
    private const long LastWindowEnd = EventTime.EndOfGlobalWindow - 1;

    /// <summary>The last instant of any side window that the main window may read.</summary>
    /// <param name="mainWindowEnd">The main window's last instant.</param>
    public static long LatestEnd(bool unboundedPlan, FunctionSpec? sideWindowFn, long mainWindowEnd)
    {
        // A bounded plan fuses such DoFns anywhere in a stage, so even their main window is not known here.
        if (!unboundedPlan)
        {
            return LastWindowEnd;
        }

        switch (sideWindowFn?.Urn)
        {
            case FixedWindowsUrn:
                var fixedWindows = FixedWindowsPayload.Parser.ParseFrom(sideWindowFn.Payload);
                return Math.Min(LastWindowEnd, EndOfFixedWindowAt(mainWindowEnd, fixedWindows));
            case SlidingWindowsUrn:
                var slidingWindows = SlidingWindowsPayload.Parser.ParseFrom(sideWindowFn.Payload);
                return Math.Min(LastWindowEnd, mainWindowEnd + ToMillis(slidingWindows.Size) - 1);
            default:
                // An SDK that cannot map windows has no WindowFns of its own, so it can only read the main window itself.
                return mainWindowEnd;
        }
    }

    private static long EndOfFixedWindowAt(long instant, FixedWindowsPayload windows)
    {
        var size = Math.Max(1, ToMillis(windows.Size));
        var offset = windows.Offset is null ? 0 : ToMillis(windows.Offset.Seconds, windows.Offset.Nanos);

        // The remainder of a negative number is negative, so it is taken twice.
        var sinceStart = (((instant - offset) % size) + size) % size;
        return instant - sinceStart + size - 1;
    }

    private static long ToMillis(Duration? duration) => duration is null ? 0 : ToMillis(duration.Seconds, duration.Nanos);

    private static long ToMillis(long seconds, int nanos)
    {
        var bounded = Math.Clamp(seconds, EventTime.Min / MillisPerSecond, EventTime.Max / MillisPerSecond);
        return (bounded * MillisPerSecond) + (nanos / NanosPerMilli);
    }
}
