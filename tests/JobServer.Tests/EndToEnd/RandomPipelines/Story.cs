using CsCheck;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd.RandomPipelines;

public enum ReshuffleKind
{
    None,
    Arbitrary,
    ByKey,
}

internal enum WindowKind
{
    Fixed,
    Sliding,
    Sessions,
}

/// <summary>An element. Its value is a bit of its own, so a sum tells which events a pane holds.</summary>
/// <param name="Arrival">The index of the TestStream event that adds it.</param>
/// <param name="Watermark">Where the watermark is when it arrives.</param>
internal sealed record Event(string Key, long Bit, long Time, int Arrival, long Watermark);

/// <summary>Elements that arrive together, and what the TestStream does after them.</summary>
/// <param name="WindowEnds">The watermark then passes about this many ends of windows.</param>
/// <param name="Overshoot">It stops this far from the last of them.</param>
internal sealed record Arrival((int Key, int Time)[] Elements, int WaitMillis, int WindowEnds, int Overshoot)
{
    public override string ToString() => $"add {string.Join(' ', Elements)}, wait {WaitMillis}, pass {WindowEnds} ends by {Overshoot}";
}

/// <summary>A random input, and the random choices that make a pipeline for it. <see cref="StoryPipeline"/> builds that.</summary>
/// <param name="TimerOffset">If set, a DoFn buffers each window until a timer this far from the window's expiry.</param>
/// <param name="MultimapView">Whether the side input is read by key, or whole.</param>
internal sealed record Story(
    Arrival[] Arrivals, WindowKind Windows, int Size, int Lateness, int TriggerIndex, bool Accumulating, bool Combine, int? TimerOffset,
    bool MultimapView)
{
    public const int Keys = 6;

    /// <summary>Timestamps are below this.</summary>
    public const int Span = 100;

    /// <summary>None of them finishes, so only lateness drops elements.</summary>
    private static readonly Trigger[] AllTriggers =
    [
        Triggers.Default,
        Triggers.Always,
        Triggers.Never,
        Triggers.Repeat(Triggers.Count(3)),
        Triggers.Watermark(Triggers.Count(2), Triggers.Count(2)),
        Triggers.Watermark(Triggers.Delay(10), Triggers.Delay(25)),
        Triggers.Repeat(Triggers.Any(Triggers.Count(4), Triggers.Delay(20))),
        Triggers.Each(Triggers.Count(1), Triggers.Repeat(Triggers.All(Triggers.Count(2), Triggers.Delay(5)))),
    ];

    private static readonly Gen<Arrival> AnyArrival = Gen.Select(
        Gen.Select(Gen.Int[0, Keys - 1], Gen.Int[0, Span - 1]).Array[1, 8],
        Gen.Int[1, 15],
        Gen.Int[0, 2],
        Gen.OneOf(0, 0, -1, 1),
        (elements, wait, ends, overshoot) => new Arrival(elements, wait, ends, overshoot));

    public static Gen<Story> Any { get; } =
        from arrivals in AnyArrival.Array[1, 6]
        from windows in Gen.OneOf(WindowKind.Fixed, WindowKind.Fixed, WindowKind.Sliding, WindowKind.Sessions)
        from size in Gen.Int[4, 30]
        from lateness in Gen.OneOf(0, 0, size, 10 * Span)
        from trigger in Gen.Int[0, AllTriggers.Length - 1]
        from choices in Gen.Select(Gen.Bool, Gen.Bool, Gen.Bool)
        from timer in Gen.OneOf<int?>(null, 1, 1, 0, -1, 50)
        select Fit(new Story(arrivals, windows, size, lateness, trigger, choices.Item1, choices.Item2, timer, choices.Item3));

    /// <summary>The distance from one window's end to the next.</summary>
    public int Period => Windows == WindowKind.Sliding ? Size / 2 : Size;

    public Windowing Windowing
    {
        get
        {
            var windowing = Windows switch
            {
                WindowKind.Fixed => Windowing.Fixed(Size),
                WindowKind.Sliding => Windowing.Sliding(Size, Period),
                _ => Windowing.Sessions(Size),
            };
            return windowing with { Trigger = AllTriggers[TriggerIndex], Accumulating = Accumulating, AllowedLateness = Lateness };
        }
    }

    /// <summary>In the order of arrival. The first arrival also has each key once, so that there is work to hand off.</summary>
    public List<Event> Events()
    {
        var events = new List<Event>();
        var watermarks = Watermarks();
        for (var key = 0; key < Keys; key++)
        {
            events.Add(new Event($"key{key}", 1L << events.Count, key, 0, long.MinValue));
        }

        foreach (var (index, arrival) in Arrivals.Index())
        {
            var watermark = index == 0 ? long.MinValue : watermarks[index - 1];
            foreach (var (key, time) in arrival.Elements)
            {
                events.Add(new Event($"key{key}", 1L << events.Count, time, index, watermark));
            }
        }

        return events;
    }

    /// <summary>Where the watermark goes after each arrival: to the end of a window, or 1 ms from it.</summary>
    public List<long> Watermarks()
    {
        var watermarks = new List<long>();
        var windowEnd = (long)Size;
        var watermark = 0L;
        foreach (var arrival in Arrivals)
        {
            windowEnd += arrival.WindowEnds * Period;
            watermark = Math.Max(watermark, windowEnd + arrival.Overshoot);
            watermarks.Add(watermark);
        }

        return watermarks;
    }

    public override string ToString() =>
        $"{Windows}({Size}), lateness {Lateness}, trigger {AllTriggers[TriggerIndex]}, accumulating {Accumulating}, combine {Combine}, " +
        $"timer offset {TimerOffset}, multimap {MultimapView}:\n{string.Join<Arrival>('\n', Arrivals)}";

    /// <summary>Merging windows have no state, and the model does not say which session a late element would have joined.</summary>
    private static Story Fit(Story story) =>
        story.Windows == WindowKind.Sessions ? story with { TimerOffset = null, Lateness = 10 * Span } : story;
}
