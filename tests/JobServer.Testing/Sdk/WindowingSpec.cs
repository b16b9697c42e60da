using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>A window of any kind, in milliseconds, which excludes its end. Only custom windows have a label.</summary>
public sealed record TimeWindow(long Start, long End, string Label = "")
{
    public static TimeWindow Global { get; } = new(EventTime.Min, EventTime.EndOfGlobalWindow + 1);
}

/// <summary>An element as a DoFn sees it.</summary>
public sealed record Windowed<T>(T Value, long Timestamp, TimeWindow Window, Pane Pane);

/// <summary>
/// A windowing strategy. The static members give one with each kind of WindowFn, and a test sets the rest in a <c>with</c> expression.
/// All times are in milliseconds.
/// </summary>
public sealed record WindowingSpec(FunctionSpec Fn, Codec WindowCodec, bool Merges = false)
{
    private const string GlobalUrn = "beam:window_fn:global_windows:v1";
    private const string FixedUrn = "beam:window_fn:fixed_windows:v1";
    private const string SlidingUrn = "beam:window_fn:sliding_windows:v1";
    private const string SessionsUrn = "beam:window_fn:session_windows:v1";

    public static WindowingSpec Global { get; } = new(new FunctionSpec { Urn = GlobalUrn }, Codecs.GlobalWindow);

    public Trigger Trigger { get; init; } = TriggerSpecs.Default;

    public bool Accumulating { get; init; }

    public long AllowedLateness { get; init; }

    public OutputTime.Types.Enum OutputTime { get; init; } = Protocol.Pipelines.OutputTime.Types.Enum.EndOfWindow;

    public bool EmitEmptyOnTimePane { get; init; } = true;

    public bool EmitEmptyClosingPane { get; init; }

    public static WindowingSpec Fixed(long size) => Standard(FixedUrn, new FixedWindowsPayload { Size = ToDuration(size), Offset = new() });

    public static WindowingSpec Sliding(long size, long period) =>
        Standard(SlidingUrn, new SlidingWindowsPayload { Size = ToDuration(size), Period = ToDuration(period), Offset = new() });

    public static WindowingSpec Sessions(long gap) =>
        Standard(SessionsUrn, new SessionWindowsPayload { GapSize = ToDuration(gap) }) with { Merges = true };

    /// <summary>Windows that only the SDK can assign, decode and merge.</summary>
    /// <param name="assign">Gives the windows for a timestamp and an element. The element is null for a side input's window.</param>
    /// <param name="merge">Gives each set of windows to merge, with the window that it becomes.</param>
    public static WindowingSpec Custom(
        Func<long, object?, IEnumerable<TimeWindow>> assign,
        Func<IReadOnlyList<TimeWindow>, IEnumerable<(TimeWindow Result, IEnumerable<TimeWindow> Parts)>>? merge = null) =>
        new(Functions.Register(new WindowFn(assign, merge)), Codecs.Opaque(typeof(TimeWindow)), Merges: merge is not null);

    /// <summary>The WindowFn that a harness runs for a spec. The runner merges sessions itself, so theirs only assigns.</summary>
    internal static WindowFn Load(FunctionSpec spec)
    {
        switch (spec.Urn)
        {
            case GlobalUrn:
                return new WindowFn((_, _) => [TimeWindow.Global]);
            case FixedUrn:
                var size = ToMillis(FixedWindowsPayload.Parser.ParseFrom(spec.Payload).Size);
                return new WindowFn((time, _) => WindowsContaining(time, size, period: size));
            case SlidingUrn:
                var sliding = SlidingWindowsPayload.Parser.ParseFrom(spec.Payload);
                return new WindowFn((time, _) => WindowsContaining(time, ToMillis(sliding.Size), ToMillis(sliding.Period)));
            case SessionsUrn:
                var gap = ToMillis(SessionWindowsPayload.Parser.ParseFrom(spec.Payload).GapSize);
                return new WindowFn((time, _) => [new TimeWindow(time, time + gap)]);
            default:
                return Functions.Load<WindowFn>(spec);
        }
    }

    internal WindowingStrategy ToStrategy(string windowCoderId, string environmentId) => new()
    {
        WindowFn = Fn,
        MergeStatus = Merges ? MergeStatus.Types.Enum.NeedsMerge : MergeStatus.Types.Enum.NonMerging,
        WindowCoderId = windowCoderId,
        Trigger = Trigger,
        AccumulationMode = Accumulating ? AccumulationMode.Types.Enum.Accumulating : AccumulationMode.Types.Enum.Discarding,
        OutputTime = OutputTime,
        ClosingBehavior = EmitEmptyClosingPane ? ClosingBehavior.Types.Enum.EmitAlways : ClosingBehavior.Types.Enum.EmitIfNonempty,
        OnTimeBehavior = EmitEmptyOnTimePane ? OnTimeBehavior.Types.Enum.FireAlways : OnTimeBehavior.Types.Enum.FireIfNonempty,
        AllowedLateness = AllowedLateness,
        EnvironmentId = environmentId,
    };

    /// <summary>The sliding windows that contain a time, latest first.</summary>
    private static IEnumerable<TimeWindow> WindowsContaining(long time, long size, long period)
    {
        // The period is added because the remainder of a negative time is negative.
        var sinceLatestStart = ((time % period) + period) % period;
        for (var start = time - sinceLatestStart; start + size > time; start -= period)
        {
            yield return new TimeWindow(start, start + size);
        }
    }

    private static WindowingSpec Standard(string urn, IMessage payload) =>
        new(new FunctionSpec { Urn = urn, Payload = payload.ToByteString() }, Codecs.IntervalWindow);

    private static Duration ToDuration(long millis) => Duration.FromTimeSpan(TimeSpan.FromMilliseconds(millis));

    private static long ToMillis(Duration duration) => (long)duration.ToTimeSpan().TotalMilliseconds;
}

/// <summary>The code of a WindowFn. <see cref="WindowingSpec.Custom"/> describes its two functions.</summary>
internal sealed record WindowFn(
    Func<long, object?, IEnumerable<TimeWindow>> Assign,
    Func<IReadOnlyList<TimeWindow>, IEnumerable<(TimeWindow Result, IEnumerable<TimeWindow> Parts)>>? Merge = null)
{
    /// <summary>The window of a side input that a main window reads: the earliest that contains its max timestamp.</summary>
    public TimeWindow Map(TimeWindow main) => Assign(main.End - 1, null).Last();
}
