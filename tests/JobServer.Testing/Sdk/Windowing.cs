using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Model;
using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>Any window, in milliseconds. Only custom windows have a label.</summary>
public sealed record TimeWindow(long Start, long End, string Label = "")
{
    public static TimeWindow Global { get; } = new(EventTime.Min, EventTime.EndOfGlobalWindow + 1);
}

/// <summary>An element as a DoFn sees it.</summary>
public sealed record Windowed<T>(T Value, long Timestamp, TimeWindow Window, Pane Pane);

/// <summary>A WindowFn, and with <c>with</c> the rest of a windowing strategy. All times are milliseconds.</summary>
public sealed record Windowing(FunctionSpec Fn, Codec WindowCodec, bool Merges = false)
{
    private const string GlobalUrn = "beam:window_fn:global_windows:v1";
    private const string FixedUrn = "beam:window_fn:fixed_windows:v1";
    private const string SlidingUrn = "beam:window_fn:sliding_windows:v1";
    private const string SessionsUrn = "beam:window_fn:session_windows:v1";

    public static Windowing Global { get; } = new(new FunctionSpec { Urn = GlobalUrn }, Codecs.GlobalWindow);

    public Trigger Trigger { get; init; } = Triggers.Default;

    public bool Accumulating { get; init; }

    public long AllowedLateness { get; init; }

    public OutputTime.Types.Enum OutputTime { get; init; } = Protocol.Pipelines.OutputTime.Types.Enum.EndOfWindow;

    public bool EmitEmptyOnTimePane { get; init; } = true;

    public bool EmitEmptyClosingPane { get; init; }

    public static Windowing Fixed(long size) => Standard(FixedUrn, new FixedWindowsPayload { Size = Span(size), Offset = new() });

    public static Windowing Sliding(long size, long period) =>
        Standard(SlidingUrn, new SlidingWindowsPayload { Size = Span(size), Period = Span(period), Offset = new() });

    public static Windowing Sessions(long gap) => Standard(SessionsUrn, new SessionWindowsPayload { GapSize = Span(gap) }) with { Merges = true };

    /// <summary>Windows that only the SDK can assign, decode and merge.</summary>
    /// <param name="assign">From a timestamp and an element, which is null when a side input's window is wanted.</param>
    /// <param name="merge">Gives each set of windows to merge, under the window that it becomes.</param>
    public static Windowing Custom(
        Func<long, object?, IEnumerable<TimeWindow>> assign,
        Func<IReadOnlyList<TimeWindow>, IEnumerable<(TimeWindow Result, IEnumerable<TimeWindow> Parts)>>? merge = null) =>
        new(Functions.Register(new WindowFn(assign, merge)), Codecs.Opaque(typeof(TimeWindow)), merge is not null);

    internal static WindowFn Load(FunctionSpec spec)
    {
        switch (spec.Urn)
        {
            case GlobalUrn:
                return new((_, _) => [TimeWindow.Global]);
            case FixedUrn:
                var size = Millis(FixedWindowsPayload.Parser.ParseFrom(spec.Payload).Size);
                return new((time, _) => Covering(time, size, size));
            case SlidingUrn:
                var sliding = SlidingWindowsPayload.Parser.ParseFrom(spec.Payload);
                return new((time, _) => Covering(time, Millis(sliding.Size), Millis(sliding.Period)));
            case SessionsUrn:
                var gap = Millis(SessionWindowsPayload.Parser.ParseFrom(spec.Payload).GapSize);
                return new((time, _) => [new(time, time + gap)]);
            default:
                return Functions.Load<WindowFn>(spec);
        }
    }

    private static IEnumerable<TimeWindow> Covering(long time, long size, long period)
    {
        for (var start = time - (((time % period) + period) % period); start + size > time; start -= period)
        {
            yield return new(start, start + size);
        }
    }

    private static Windowing Standard(string urn, IMessage payload) => new(new FunctionSpec { Urn = urn, Payload = payload.ToByteString() }, Codecs.IntervalWindow);

    private static Duration Span(long millis) => Duration.FromTimeSpan(TimeSpan.FromMilliseconds(millis));

    private static long Millis(Duration duration) => (long)duration.ToTimeSpan().TotalMilliseconds;
}

internal sealed record WindowFn(
    Func<long, object?, IEnumerable<TimeWindow>> Assign,
    Func<IReadOnlyList<TimeWindow>, IEnumerable<(TimeWindow Result, IEnumerable<TimeWindow> Parts)>>? Merge = null)
{
    /// <summary>The window of a side input that a main window reads.</summary>
    public TimeWindow Map(TimeWindow main) => Assign(main.End - 1, null).Last();
}

/// <summary>Every trigger of the Runner API.</summary>
public static class Triggers
{
    public static Trigger Default => new() { Default = new() };

    public static Trigger Always => new() { Always = new() };

    public static Trigger Never => new() { Never = new() };

    public static Trigger SynchronizedTime => new() { AfterSynchronizedProcessingTime = new() };

    public static Trigger Count(int elements) => new() { ElementCount = new() { ElementCount_ = elements } };

    public static Trigger Watermark(Trigger? early = null, Trigger? late = null) => new() { AfterEndOfWindow = new() { EarlyFirings = early, LateFirings = late } };

    public static Trigger Delay(long millis) =>
        new() { AfterProcessingTime = new() { TimestampTransforms = { new TimestampTransform { Delay = new() { DelayMillis = millis } } } } };

    public static Trigger Repeat(Trigger trigger) => new() { Repeat = new() { Subtrigger = trigger } };

    public static Trigger All(params Trigger[] triggers) => new() { AfterAll = new() { Subtriggers = { triggers } } };

    public static Trigger Any(params Trigger[] triggers) => new() { AfterAny = new() { Subtriggers = { triggers } } };

    public static Trigger Each(params Trigger[] triggers) => new() { AfterEach = new() { Subtriggers = { triggers } } };

    public static Trigger OrFinally(this Trigger main, Trigger last) => new() { OrFinally = new() { Main = main, Finally = last } };
}
