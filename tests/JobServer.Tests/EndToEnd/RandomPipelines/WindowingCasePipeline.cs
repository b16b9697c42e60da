using System.Collections.Concurrent;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd.RandomPipelines;

/// <summary>The pipeline of a <see cref="WindowingCase"/>, and what it has emitted.</summary>
/// <remarks>
/// It has two branches. The transforms in brackets are optional.
/// <code>
/// input → WindowInto → [Reshuffle] → Observe → [Buffer until a timer] → sum for each key
/// input → Read, whose side input is the running sums of the whole input
/// </code>
/// </remarks>
internal sealed class WindowingCasePipeline
{
    private static readonly BagCell<long> Buffer = new("buffer");
    private static readonly TimerSpec Flush = new("flush");

    private readonly WindowingCase _case;
    private readonly bool _handOff;
    private readonly Collected<(string Key, long Value)> _panes;
    private int _observedCount;

    /// <param name="handOff">Whether the first bundle after the Reshuffle waits until the runner has taken some of its input away.</param>
    public WindowingCasePipeline(WindowingCase testCase, bool streaming, ReshuffleKind reshuffle, bool handOff)
    {
        _case = testCase;
        _handOff = handOff;

        var input = streaming
            ? Pipeline.TestStream<(string, long)>(AddEvents)
            : Pipeline.CreateAt([.. testCase.Elements().Select(Timestamped)]);
        var windowed = input.WindowInto(testCase.CreateWindowing());
        var reshuffled = reshuffle switch
        {
            ReshuffleKind.Arbitrary => windowed.Reshuffle("redistribute_arbitrarily"),
            ReshuffleKind.ByKey => windowed.Reshuffle("redistribute_by_key"),
            _ => windowed,
        };
        var observed = reshuffled.ParDo<(string, long)>("Observe", Observe);
        var buffered = testCase.TimerOffset is { } offset ? observed.ParDo("Buffer", BufferUntilTimer(offset)) : observed;
        _panes = testCase.Combine
            ? buffered.SumPerKey().Collect()
            : buffered.GroupByKey().Map(group => (group.Key, group.Values.Sum())).Collect();

        SideInputReads = ReadRunningSums(input).Collect();
    }

    public ScriptedPipeline Pipeline { get; } = new();

    /// <summary>The bundle in which each element came out of the Reshuffle, once for each of its windows.</summary>
    public ConcurrentQueue<(long Bit, string BundleId)> BundlesAfterReshuffle { get; } = new();

    public Collected<(long Bit, long SeenBits)> SideInputReads { get; }

    /// <summary>What a consumer ends with: each window's last pane if panes accumulate, and otherwise the sum of its panes.</summary>
    public string[] FinalSums()
    {
        var sums = new Dictionary<(string Key, TimeWindow Window), long>();
        foreach (var panes in _panes.Elements.GroupBy(pane => (pane.Value.Key, Window: FinalWindowOf(pane))))
        {
            if (_case.Accumulating)
            {
                var lastPane = panes.Where(pane => pane.Window == panes.Key.Window).MaxBy(pane => pane.Pane.Index)!;
                sums[panes.Key] = lastPane.Value.Value;
            }
            else
            {
                sums[panes.Key] = panes.Sum(pane => pane.Value.Value);
            }
        }

        return WindowingOracle.Describe(sums);
    }

    private static ((string, long), long) Timestamped(InputElement element) => ((element.Key, element.Bit), element.Time);

    private static void EmitBuffer(Context<(string, long)> context)
    {
        foreach (var bit in context.Read(Buffer))
        {
            context.Emit((context.Key<string>(), bit));
        }

        context.Clear(Buffer);
    }

    /// <summary>A session may have merged into a larger one after this pane. That is the largest of its key that contains it.</summary>
    private TimeWindow FinalWindowOf(Windowed<(string Key, long Value)> pane)
    {
        if (_case.WindowFn != WindowFnKind.Sessions)
        {
            return pane.Window;
        }

        var sessionsOfKey = _panes.Elements.Where(other => other.Value.Key == pane.Value.Key).Select(other => other.Window);
        var containing = sessionsOfKey.Where(session => session.Start <= pane.Window.Start && pane.Window.End <= session.End);
        return containing.MaxBy(session => session.End - session.Start)!;
    }

    private void AddEvents(TestStreamBuilder<(string, long)> stream)
    {
        var elementsByArrival = _case.Elements().ToLookup(element => element.ArrivalIndex);
        foreach (var (index, watermark) in _case.Watermarks().Index())
        {
            stream.Add([.. elementsByArrival[index].Select(Timestamped)]);
            stream.Wait(_case.Arrivals[index].WaitMillis);
            stream.Watermark(watermark);
        }

        stream.End();
    }

    private void Observe((string Key, long Bit) pair, Context<(string, long)> context)
    {
        var isFirst = Interlocked.Increment(ref _observedCount) == 1;
        if (_handOff && isFirst)
        {
            context.WaitForSplit();
        }

        BundlesAfterReshuffle.Enqueue((pair.Bit, context.BundleId));
        context.Emit(pair);
    }

    private DoFn<(string, long), (string, long)> BufferUntilTimer(int offsetFromExpiry)
    {
        return new(AddToBuffer) { State = [Buffer], Timers = [Flush], OnTimer = EmitBuffer };

        void AddToBuffer((string Key, long Bit) pair, Context<(string, long)> context)
        {
            var expiry = context.Window.End - 1 + _case.AllowedLateness;
            context.Add(Buffer, pair.Bit);
            context.Set(Flush, expiry + offsetFromExpiry);
        }
    }

    private PCollection<(long Bit, long SeenBits)> ReadRunningSums(PCollection<(string, long)> input)
    {
        var onEachElement = WindowingSpec.Global with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Count(1)), Accumulating = true };
        var sums = input.WindowInto(onEachElement).SumPerKey("Running sum");
        if (_case.MultimapView)
        {
            var byKey = sums.AsMultimap();
            return Read(byKey, context => context.Keys(byKey).Sum(key => context.Read(byKey, key).Sum()));
        }

        var all = sums.AsIterable();
        return Read(all, context => context.Read(all).Sum(sum => sum.Value));

        PCollection<(long, long)> Read(SideInputView view, Func<Context, long> sumOfView) =>
            input.ParDo<(long, long)>("Read", (pair, context) => context.Emit((pair.Item2, sumOfView(context))), view);
    }
}
