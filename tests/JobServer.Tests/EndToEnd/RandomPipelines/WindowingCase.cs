using CsCheck;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd.RandomPipelines;

/// <summary>Which Reshuffle, if any, follows the WindowInto of a <see cref="WindowingCasePipeline"/>.</summary>
public enum ReshuffleKind
{
    None,
    Arbitrary,
    ByKey,
}

/// <summary>The WindowFn of a <see cref="WindowingCase"/>.</summary>
internal enum WindowFnKind
{
    Fixed,
    Sliding,
    Sessions,
}

/// <summary>An element of a case. Its value is a bit that no other element has, so a sum tells which elements a pane holds.</summary>
/// <param name="ArrivalIndex">The index of the <see cref="Arrival"/> that adds it.</param>
/// <param name="Watermark">Where the watermark is when it arrives.</param>
internal sealed record InputElement(string Key, long Bit, long Time, int ArrivalIndex, long Watermark);

/// <summary>Elements that a TestStream adds together, and how it then advances processing time and the watermark.</summary>
/// <param name="WindowEnds">The watermark passes about this many ends of windows.</param>
/// <param name="Overshoot">It stops this many milliseconds after the last of them.</param>
internal sealed record Arrival((int Key, int Time)[] Elements, int WaitMillis, int WindowEnds, int Overshoot)
{
    public override string ToString() => $"add {string.Join(' ', Elements)}, wait {WaitMillis}, pass {WindowEnds} ends by {Overshoot}";
}

/// <summary>A random input, and the random choices from which <see cref="WindowingCasePipeline"/> builds a pipeline for it.</summary>
/// <param name="Combine">Whether a combiner does the sums. Otherwise a GroupByKey and a DoFn do.</param>
/// <param name="TimerOffset">If set, a DoFn buffers each window until a timer that is this far after the window's expiry.</param>
/// <param name="MultimapView">Whether the side input is read by key, or whole.</param>
internal sealed record WindowingCase(
    Arrival[] Arrivals,
    WindowFnKind WindowFn,
    int WindowSize,
    int AllowedLateness,
    int TriggerIndex,
    bool Accumulating,
    bool Combine,
    int? TimerOffset,
    bool MultimapView)
{
    /// <summary>All timestamps are from 0 up to this, which is excluded.</summary>
    public const int TimestampLimit = 100;

    private const int KeyCount = 6;

    /// <summary>An allowed lateness under which no element is dropped.</summary>
    private const int UnlimitedLateness = 10 * TimestampLimit;

    /// <summary>None of them ever finishes, so only lateness drops elements.</summary>
    private static readonly Trigger[] AllTriggers =
    [
        TriggerSpecs.Default,
        TriggerSpecs.Always,
        TriggerSpecs.Never,
        TriggerSpecs.Repeat(TriggerSpecs.Count(3)),
        TriggerSpecs.Watermark(TriggerSpecs.Count(2), TriggerSpecs.Count(2)),
        TriggerSpecs.Watermark(TriggerSpecs.Delay(10), TriggerSpecs.Delay(25)),
        TriggerSpecs.Repeat(TriggerSpecs.Any(TriggerSpecs.Count(4), TriggerSpecs.Delay(20))),
        TriggerSpecs.Each(TriggerSpecs.Count(1), TriggerSpecs.Repeat(TriggerSpecs.All(TriggerSpecs.Count(2), TriggerSpecs.Delay(5)))),
    ];

    private static readonly Gen<Arrival> AnyArrival = Gen.Select(
        Gen.Select(Gen.Int[0, KeyCount - 1], Gen.Int[0, TimestampLimit - 1]).Array[1, 8],
        Gen.Int[1, 15],
        Gen.Int[0, 2],
        Gen.OneOf(0, 0, -1, 1),
        (elements, waitMillis, windowEnds, overshoot) => new Arrival(elements, waitMillis, windowEnds, overshoot));

    /// <summary>A value that is listed twice is twice as likely.</summary>
    public static Gen<WindowingCase> Any { get; } =
        from arrivals in AnyArrival.Array[1, 6]
        from windowFn in Gen.OneOf(WindowFnKind.Fixed, WindowFnKind.Fixed, WindowFnKind.Sliding, WindowFnKind.Sessions)
        from size in Gen.Int[4, 30]
        from lateness in Gen.OneOf(0, 0, size, UnlimitedLateness)
        from trigger in Gen.Int[0, AllTriggers.Length - 1]
        from accumulating in Gen.Bool
        from combine in Gen.Bool
        from multimap in Gen.Bool
        from timerOffset in Gen.OneOf<int?>(null, 1, 1, 0, -1, 50)
        select LimitSessions(new WindowingCase(arrivals, windowFn, size, lateness, trigger, accumulating, combine, timerOffset, multimap));

    /// <summary>The distance from one window's end to the next.</summary>
    public int Period => WindowFn == WindowFnKind.Sliding ? WindowSize / 2 : WindowSize;

    public WindowingSpec CreateWindowing()
    {
        var windowing = WindowFn switch
        {
            WindowFnKind.Fixed => WindowingSpec.Fixed(WindowSize),
            WindowFnKind.Sliding => WindowingSpec.Sliding(WindowSize, Period),
            _ => WindowingSpec.Sessions(WindowSize),
        };
        return windowing with { Trigger = AllTriggers[TriggerIndex], Accumulating = Accumulating, AllowedLateness = AllowedLateness };
    }

    /// <summary>In the order of arrival. The first arrival also has each key once, so that there is work to hand off.</summary>
    public List<InputElement> Elements()
    {
        var elements = new List<InputElement>();
        for (var key = 0; key < KeyCount; key++)
        {
            Add(key, time: key, arrivalIndex: 0, watermark: long.MinValue);
        }

        var watermarks = Watermarks();
        foreach (var (index, arrival) in Arrivals.Index())
        {
            var watermark = index == 0 ? long.MinValue : watermarks[index - 1];
            foreach (var (key, time) in arrival.Elements)
            {
                Add(key, time, index, watermark);
            }
        }

        return elements;

        void Add(int key, long time, int arrivalIndex, long watermark) =>
            elements.Add(new InputElement($"key{key}", 1L << elements.Count, time, arrivalIndex, watermark));
    }

    /// <summary>Where the watermark goes after each arrival: to the end of a window, or 1 ms from it.</summary>
    public List<long> Watermarks()
    {
        var watermarks = new List<long>();
        long windowEnd = WindowSize;
        long watermark = 0;
        foreach (var arrival in Arrivals)
        {
            windowEnd += arrival.WindowEnds * Period;
            watermark = Math.Max(watermark, windowEnd + arrival.Overshoot);
            watermarks.Add(watermark);
        }

        return watermarks;
    }

    public override string ToString() =>
        $"{WindowFn}({WindowSize}), lateness {AllowedLateness}, trigger {AllTriggers[TriggerIndex]}, accumulating {Accumulating}, " +
        $"combine {Combine}, timer offset {TimerOffset}, multimap {MultimapView}:\n{string.Join<Arrival>('\n', Arrivals)}";

    /// <summary>Merging windows cannot have state, and Beam's model does not say which session a late element would have joined.</summary>
    private static WindowingCase LimitSessions(WindowingCase testCase)
    {
        if (testCase.WindowFn != WindowFnKind.Sessions)
        {
            return testCase;
        }

        return testCase with { TimerOffset = null, AllowedLateness = UnlimitedLateness };
    }
}
