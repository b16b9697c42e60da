using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd.RandomPipelines;

/// <summary>What Beam's model says that a story's pipeline gives. It shares no code with the runner.</summary>
/// <param name="streaming">In a batch all events arrive together, and none is late.</param>
internal sealed class StoryModel(Story story, bool streaming)
{
    private readonly List<Event> _events = story.Events();

    /// <summary>How many elements are dropped as late. One in several windows counts once for each.</summary>
    public long Dropped => Assignments().Count(assigned => IsLate(assigned.Event, assigned.Window));

    public static string[] Describe(IEnumerable<(string Key, TimeWindow Window, long Bits)> sums) =>
        [.. sums.Select(sum => $"{sum.Key} [{sum.Window.Start}, {sum.Window.End}) {sum.Bits:x}").Order(StringComparer.Ordinal)];

    /// <summary>For each key and window, the events that are in it and were not dropped.</summary>
    public string[] Sums() => Describe(Assignments()
        .Where(assigned => !IsLate(assigned.Event, assigned.Window))
        .GroupBy(assigned => (assigned.Event.Key, assigned.Window))
        .Select(group => (group.Key.Key, group.Key.Window, group.Sum(assigned => assigned.Event.Bit))));

    /// <summary>For each event, the events that it sees in the side input: all that arrived before it or with it.</summary>
    public (long Bit, long Seen)[] SideInputReads() =>
        [.. _events.Select(reader => (reader.Bit, _events.Where(other => ArrivalOf(other) <= ArrivalOf(reader)).Sum(other => other.Bit)))];

    /// <summary>The elements of one key that arrive together have the same value here.</summary>
    public (string Key, int Arrival) KeyAndArrival(long bit)
    {
        var found = _events.Single(each => each.Bit == bit);
        return (found.Key, ArrivalOf(found));
    }

    private int ArrivalOf(Event each) => streaming ? each.Arrival : 0;

    private bool IsLate(Event each, TimeWindow window) => streaming && window.End - 1 + story.Lateness < each.Watermark;

    private IEnumerable<(Event Event, TimeWindow Window)> Assignments() =>
        _events.SelectMany(WindowsOf, (each, window) => (each, window));

    private IEnumerable<TimeWindow> WindowsOf(Event each)
    {
        if (story.Windows == WindowKind.Sessions)
        {
            return [SessionOf(each)];
        }

        return Enumerable.Range(-Story.Span, 2 * Story.Span)
            .Select(index => new TimeWindow(index * story.Period, (index * story.Period) + story.Size))
            .Where(window => window.Start <= each.Time && each.Time < window.End);
    }

    private TimeWindow SessionOf(Event each)
    {
        var times = _events.Where(other => other.Key == each.Key).Select(other => other.Time).ToList();
        var first = each.Time;
        foreach (var time in times.OrderDescending().Where(time => time < first && first < time + story.Size))
        {
            first = time;
        }

        var last = each.Time;
        foreach (var time in times.Order().Where(time => last < time && time < last + story.Size))
        {
            last = time;
        }

        return new TimeWindow(first, last + story.Size);
    }
}
