using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

/// <summary>
/// Random events, windows, trigger and order of arrival. Lateness is allowed for all events, so none is dropped. Each event's value
/// is a bit of its own, so a sum tells which events a pane holds.
/// </summary>
internal sealed class RandomStory
{
    private const int Span = 200;

    private readonly int _seed;
    private readonly Random _random;
    private readonly long _size;
    private readonly long _period;
    private readonly bool _combine;
    private readonly Windowing _windowing;

    public RandomStory(int seed)
    {
        (_seed, _random) = (seed, new(seed));
        Events = [.. Enumerable.Range(0, _random.Next(20, 60)).Select(i => (($"key{_random.Next(3)}", 1L << i), (long)_random.Next(Span)))];
        (_size, _combine) = (_random.Next(3, 40), _random.Next(2) == 0);
        _period = seed % 3 == 0 ? _size : _random.NextInt64((_size / 3) + 1, _size);
        var triggers = new[]
        {
            Triggers.Default,
            Triggers.Always,
            Triggers.Never,
            Triggers.Repeat(Triggers.Count(3)),
            Triggers.Watermark(Triggers.Count(2), Triggers.Count(2)),
            Triggers.Watermark(Triggers.Delay(10), Triggers.Delay(25)),
            Triggers.Repeat(Triggers.Any(Triggers.Count(4), Triggers.Delay(20))),
            Triggers.Each(Triggers.Count(1), Triggers.Repeat(Triggers.All(Triggers.Count(2), Triggers.Delay(5)))),
        };
        _windowing = (seed % 3 == 0 ? Windowing.Fixed(_size) : seed % 3 == 1 ? Windowing.Sliding(_size, _period) : Windowing.Sessions(_size / 3)) with
        {
            Trigger = triggers[_random.Next(triggers.Length)],
            Accumulating = _random.Next(2) == 0,
            AllowedLateness = 2 * Span,
        };
    }

    /// <summary>In the order of arrival.</summary>
    public ((string Key, long Bit) Value, long Time)[] Events { get; }

    public void Script(TestStreamScript<(string, long)> script)
    {
        var watermark = 0;
        foreach (var batch in Events.Chunk(_random.Next(4, 12)))
        {
            script.Add(batch).Wait(_random.Next(1, 15)).Watermark(watermark += _random.Next(1, Span / 8));
        }

        script.End();
    }

    public Collected<(string Key, long Value)> Apply(PCollection<(string, long)> events) => _combine
        ? events.WindowInto(_windowing).SumPerKey().Collect()
        : events.WindowInto(_windowing).GroupByKey().Map(group => (group.Key, group.Values.Sum())).Collect();

    public string[] Oracle() => Describe(Events.GroupBy(each => each.Value.Key).SelectMany(key => WindowsOf([.. key.Select(each => each.Time)])
        .Select(window => (key.Key, window, key.Where(each => each.Time >= window.Start && each.Time < window.End).Sum(each => each.Value.Bit)))));

    /// <summary>What a reader ends with: the last pane of each window if panes accumulate, else their sum. A session's panes include those of its parts.</summary>
    public string[] FinalPanes(Collected<(string Key, long Value)> collected)
    {
        var panes = collected.Elements;
        return Describe(panes.GroupBy(pane => (pane.Value.Key, Window: Widest(pane))).Select(window => (window.Key.Key, window.Key.Window, _windowing.Accumulating
            ? window.Where(pane => pane.Window == window.Key.Window).MaxBy(pane => pane.Pane.Index)!.Value.Value
            : window.Sum(pane => pane.Value.Value))));

        TimeWindow Widest(Windowed<(string Key, long Value)> pane) => !_windowing.Merges
            ? pane.Window
            : panes.Where(other => other.Value.Key == pane.Value.Key).Select(other => other.Window)
                .Where(other => other.Start <= pane.Window.Start && pane.Window.End <= other.End).MaxBy(other => other.End - other.Start)!;
    }

    private IEnumerable<TimeWindow> WindowsOf(long[] times)
    {
        if (!_windowing.Merges)
        {
            return Enumerable.Range(-Span, 2 * Span).Select(i => new TimeWindow(i * _period, (i * _period) + _size))
                .Where(window => times.Any(time => time >= window.Start && time < window.End));
        }

        var gap = _size / 3;
        var starts = times.Where(time => !times.Any(other => other < time && time < other + gap)).Distinct().Order();
        var lasts = times.Where(time => !times.Any(other => time < other && other < time + gap)).Distinct().Order();
        return starts.Zip(lasts, (start, last) => new TimeWindow(start, last + gap));
    }

    private string[] Describe(IEnumerable<(string Key, TimeWindow Window, long Bits)> panes) =>
        [.. panes.Select(pane => $"seed {_seed} {pane.Key} [{pane.Window.Start}, {pane.Window.End}) {pane.Bits:x}").Order(StringComparer.Ordinal)];
}
