using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Protocol.Pipelines;

namespace JobServer.Worker.SideInputs;

/// <summary>Says how long an element must wait for a side input when the SDK is not asked which side window it reads.</summary>
internal static class UnmappedWindows
{
    private const string FixedWindows = "beam:window_fn:fixed_windows:v1";
    private const string SlidingWindows = "beam:window_fn:sliding_windows:v1";

    /// <summary>A watermark that is past this is past every window but the global one.</summary>
    private const long LastWindowEnd = EventTime.EndOfGlobalWindow - 1;

    /// <summary>The last instant of any side window that the main window may read.</summary>
    /// <param name="mainWindow">The main window's last instant.</param>
    public static long LatestEnd(bool unboundedPlan, FunctionSpec? sideWindowFn, long mainWindow)
    {
        // A bounded plan fuses such DoFns anywhere in a stage, so even their main window is not known here.
        if (!unboundedPlan)
        {
            return LastWindowEnd;
        }

        switch (sideWindowFn?.Urn)
        {
            case FixedWindows:
                var windows = FixedWindowsPayload.Parser.ParseFrom(sideWindowFn.Payload);
                var size = Math.Max(1, Millis(windows.Size));
                var offset = Millis(windows.Offset?.Seconds ?? 0, windows.Offset?.Nanos ?? 0);
                var sinceStart = (((mainWindow - offset) % size) + size) % size;
                return Math.Min(LastWindowEnd, mainWindow - sinceStart + size - 1);
            case SlidingWindows:
                var length = Millis(SlidingWindowsPayload.Parser.ParseFrom(sideWindowFn.Payload).Size);
                return Math.Min(LastWindowEnd, mainWindow + length - 1);
            default:
                // An SDK that cannot map windows has no WindowFns of its own, so it can only read the main window itself.
                return mainWindow;
        }
    }

    private static long Millis(Duration? duration) => Millis(duration?.Seconds ?? 0, duration?.Nanos ?? 0);

    private static long Millis(long seconds, int nanos) =>
        (Math.Clamp(seconds, EventTime.Min / 1000, EventTime.Max / 1000) * 1000) + (nanos / 1_000_000);
}
