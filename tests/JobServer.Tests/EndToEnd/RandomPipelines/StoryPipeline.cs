using System.Collections.Concurrent;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd.RandomPipelines;

/// <summary>
/// A story's pipeline, and what it has put out. One branch is WindowInto, a Reshuffle, a DoFn that notes its bundles, a DoFn that buffers
/// until a timer, and a sum for each key. In the other, each event reads the running sums of all events as a side input.
/// </summary>
internal sealed class StoryPipeline
{
    private static readonly BagCell<long> Buffer = new("buffer");
    private static readonly TimerFamily Flush = new("flush");

    private readonly Story _story;
    private readonly Collected<(string Key, long Value)> _sums;
    private int _elementsSeen;

    /// <param name="handOff">The first bundle after the Reshuffle waits until the runner has taken some of its input away.</param>
    public StoryPipeline(Story story, bool streaming, ReshuffleKind reshuffle, bool handOff)
    {
        _story = story;
        var events = streaming
            ? Pipeline.TestStream<(string, long)>(WriteScript)
            : Pipeline.CreateAt([.. story.Events().Select(Timestamped)]);
        var windowed = events.WindowInto(story.Windowing);
        var reshuffled = reshuffle switch
        {
            ReshuffleKind.Arbitrary => windowed.Reshuffle("redistribute_arbitrarily"),
            ReshuffleKind.ByKey => windowed.Reshuffle("redistribute_by_key"),
            _ => windowed,
        };
        var observed = reshuffled.ParDo<(string, long)>("Observe", (pair, c) => Observe(pair, c, handOff));
        var buffered = story.TimerOffset is { } offset ? observed.ParDo("Buffer", BufferUntil(offset)) : observed;
        _sums = story.Combine
            ? buffered.SumPerKey().Collect()
            : buffered.GroupByKey().Map(group => (group.Key, group.Values.Sum())).Collect();
        SideInputReads = ReadRunningSums(events).Collect();
    }

    public ScriptedPipeline Pipeline { get; } = new();

    /// <summary>The bundle in which each event came out of the Reshuffle, once for each of its windows.</summary>
    public ConcurrentQueue<(long Bit, string Bundle)> Bundles { get; } = new();

    public Collected<(long Bit, long Seen)> SideInputReads { get; }

    /// <summary>What a reader ends with: each window's last pane if panes accumulate, and otherwise the sum of its panes.</summary>
    public string[] FinalSums()
    {
        var sums = new List<(string, TimeWindow, long)>();
        foreach (var panes in _sums.Elements.GroupBy(pane => (pane.Value.Key, Window: FinalWindow(pane))))
        {
            var bits = _story.Accumulating
                ? panes.Where(pane => pane.Window == panes.Key.Window).MaxBy(pane => pane.Pane.Index)!.Value.Value
                : panes.Sum(pane => pane.Value.Value);
            sums.Add((panes.Key.Key, panes.Key.Window, bits));
        }

        return StoryModel.Describe(sums);
    }

    private static ((string, long), long) Timestamped(Event each) => ((each.Key, each.Bit), each.Time);

    /// <summary>A session's panes include those of the sessions that merged into it.</summary>
    private TimeWindow FinalWindow(Windowed<(string Key, long Value)> pane)
    {
        if (_story.Windows != WindowKind.Sessions)
        {
            return pane.Window;
        }

        return _sums.Elements
            .Where(other => other.Value.Key == pane.Value.Key)
            .Select(other => other.Window)
            .Where(other => other.Start <= pane.Window.Start && pane.Window.End <= other.End)
            .MaxBy(other => other.End - other.Start)!;
    }

    private void WriteScript(TestStreamScript<(string, long)> script)
    {
        var events = _story.Events().ToLookup(each => each.Arrival);
        foreach (var (index, watermark) in _story.Watermarks().Index())
        {
            script.Add([.. events[index].Select(Timestamped)]);
            script.Wait(_story.Arrivals[index].WaitMillis);
            script.Watermark(watermark);
        }

        script.End();
    }

    private void Observe((string Key, long Bit) pair, Context<(string, long)> context, bool handOff)
    {
        if (handOff && Interlocked.Increment(ref _elementsSeen) == 1)
        {
            context.WaitForSplit();
        }

        Bundles.Enqueue((pair.Bit, context.BundleId));
        context.Emit(pair);
    }

    private DoFn<(string, long), (string, long)> BufferUntil(int offset) => new((pair, c) =>
    {
        c.Add(Buffer, pair.Item2);
        c.Set(Flush, c.Window.End - 1 + _story.Lateness + offset);
    })
    {
        State = [Buffer],
        Timers = [Flush],
        OnTimer = c =>
        {
            foreach (var bit in c.Read(Buffer))
            {
                c.Emit((c.Key<string>(), bit));
            }

            c.Clear(Buffer);
        },
    };

    private PCollection<(long Bit, long Seen)> ReadRunningSums(PCollection<(string, long)> events)
    {
        var running = Windowing.Global with { Trigger = Triggers.Repeat(Triggers.Count(1)), Accumulating = true };
        var sums = events.WindowInto(running).SumPerKey("Running sum");
        if (_story.MultimapView)
        {
            var byKey = sums.AsMultimap();
            return events.ParDo<(long, long)>(
                "Read", (pair, c) => c.Emit((pair.Item2, c.Keys(byKey).Sum(key => c.Read(byKey, key).Sum()))), byKey);
        }

        var all = sums.AsIterable();
        return events.ParDo<(long, long)>("Read", (pair, c) => c.Emit((pair.Item2, c.Read(all).Sum(sum => sum.Value))), all);
    }
}
