using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class TimersOnEmbedded(EmbeddedServer server) : TimerTests(server);

[Collection(nameof(OnSpark))]
public sealed class TimersOnSpark(SparkServer server) : TimerTests(server);

/// <summary>Timers at the end of a window, at the end of the input, and under a TestStream's clock.</summary>
public abstract class TimerTests(SharedServer server) : EngineTests(server)
{
    private const long Minute = 60_000;

    private static readonly BagCell<long> Bag = new("bag");
    private static readonly TimerFamily Alarm = new("alarm");
    private static readonly TimerFamily Tick = new("tick", ProcessingTime: true);

    [SkippableTheory]
    [InlineData(9, 10, 0)]
    [InlineData(10, 10, 0)]
    [InlineData(10, 11, 0)]
    [InlineData(500, 10, 0)]
    [InlineData(15, 15, 5)]
    public async Task A_timer_sees_its_state_wherever_the_watermark_stops(long timer, long watermark, long lateness)
    {
        var flush = new DoFn<(string, long Value), (string, long)>((pair, c) =>
        {
            c.Add(Bag, pair.Value);
            c.Set(Alarm, timer);
        })
        {
            State = [Bag],
            Timers = [Alarm],
            OnTimer = c => c.Emit(("sum", c.Read(Bag).Sum())),
        };
        var sums = Pipeline.TestStream<(string, long)>(script => script.Add((("k", 3), 1), (("k", 4), 2)).Watermark(watermark).End())
            .WindowInto(Windowing.Fixed(10) with { AllowedLateness = lateness })
            .ParDo("Flush", flush)
            .SumPerKey()
            .Collect();

        var job = await RunAsync();

        Assert.Equal(["[0, 10) (sum, 7)"], sums.InWindows());
        Assert.Equal(0, await job.CounterAsync("droppedTimers"));
    }

    [SkippableFact]
    public async Task An_expiring_window_fires_its_pending_timers_in_order_and_then_its_callback()
    {
        var fn = new DoFn<(string, long Value), string>((pair, c) =>
        {
            c.Add(Bag, pair.Value);
            c.Set(Tick, Now() + (60 * Minute));
            c.Set(Alarm, 30, "second");
            c.Set(Alarm, 20, "first");
        })
        {
            State = [Bag],
            Timers = [Alarm, Tick],
            OnTimer = c => c.Emit($"{c.Fired.Family} {c.Fired.Tag} sees {c.Read(Bag).Sum()}"),
            OnWindowExpiration = c => c.Emit($"expiration sees {c.Read(Bag).Sum()}"),
        };
        var calls = Pipeline.TestStream<(string, long)>(script => script.Add((("k", 5), 1)).Watermark(10).End())
            .WindowInto(Windowing.Fixed(10))
            .ParDo("Buffer", fn)
            .Collect();

        await RunAsync();

        Assert.Equal(["alarm first sees 5", "alarm second sees 5", "tick  sees 5", "expiration sees 5"], calls.Values);
    }

    [SkippableTheory]
    [InlineData(true)]
    [InlineData(false)]
    public async Task A_looping_event_time_timer_ends_with_its_window(bool streaming)
    {
        var input = streaming
            ? Pipeline.TestStream<(string, long)>(script => script.Add((("k", 0), 1)).Watermark(10).End())
            : Pipeline.CreateAt((("k", 0L), 1));
        var loop = new DoFn<(string, long), long>((_, c) => c.Set(Alarm, 4))
        {
            State = [Bag],
            Timers = [Alarm],
            OnTimer = c =>
            {
                c.Emit(c.Fired.Time);
                c.Add(Bag, 1);
                c.Set(Alarm, c.Fired.Time + 4);
            },
        };
        var firings = input.WindowInto(Windowing.Fixed(10)).ParDo("Loop", loop).Collect();

        var job = await RunAsync();

        Assert.Equal([4, 8, 12], firings.Values);
        Assert.Equal(1, await job.CounterAsync("droppedTimers"));
    }

    [SkippableFact]
    public async Task A_batch_job_ends_though_a_processing_time_timer_always_sets_itself_again()
    {
        var flushed = Pipeline.Create(("k", 1L), ("k", 2L)).ParDo("Flush", FlushEachHour(atOnce: 100)).Collect();

        var job = await RunAsync();

        Assert.Equal([1, 2], flushed.Sorted);
        Assert.Equal(1, await job.CounterAsync("droppedTimers"));
        Assert.Contains("The timer 'tick' of 'Flush' was set again", job.Log);
    }

    [SkippableFact]
    public async Task A_drain_lets_a_timer_empty_its_buffer_in_parts()
    {
        var ticks = Pipeline.Ticks(tick => tick < 20).Map(tick => ("k", tick));
        var read = ticks.Collect();
        var flushed = ticks.ParDo("Flush", FlushEachHour(atOnce: 3)).Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => read.Values.Count == 20);

        await job.DrainAsync();

        await job.EndsAsync(State.Drained);
        Assert.Equal(Shorthands.Numbers(20), flushed.Sorted);
    }

    [SkippableFact]
    public async Task An_expired_window_lets_a_timer_empty_its_buffer_in_parts()
    {
        var elements = Shorthands.Numbers(20).Select(number => (("k", number), 1L)).ToArray();
        var flushed = Pipeline.TestStream<(string, long)>(script => script.Add(elements).Watermark(10).End())
            .WindowInto(Windowing.Fixed(10))
            .ParDo("Flush", FlushEachHour(atOnce: 3))
            .Collect();

        await RunAsync();

        Assert.Equal(Shorthands.Numbers(20), flushed.Sorted);
    }

    [SkippableTheory]
    [InlineData(30, 30, 0)]
    [InlineData(long.MaxValue, 1001, 1)]
    public async Task A_batch_job_follows_a_timer_that_counts_its_firings_up_to_a_limit(long stopAt, int firings, long dropped)
    {
        var counter = new DoFn<(string, long), long>((_, c) =>
        {
            c.Write(Bag, 0);
            c.Set(Tick, Now() + Minute);
        })
        {
            State = [Bag],
            Timers = [Tick],
            OnTimer = c =>
            {
                var count = c.Read(Bag).Single() + 1;
                c.Write(Bag, count);
                c.Emit(count);
                if (count < stopAt)
                {
                    c.Set(Tick, Now() + Minute);
                }
            },
        };
        var counts = Pipeline.Create(("k", 0L)).ParDo("Count", counter).Collect();

        var job = await RunAsync();

        Assert.Equal(firings, counts.Values.Count);
        Assert.Equal(dropped, await job.CounterAsync("droppedTimers"));
    }

    [SkippableFact]
    public async Task A_drain_ends_though_two_timers_always_set_each_other()
    {
        var pingPong = new DoFn<(string, long), string>((_, c) => c.Set(Tick, Now() + (60 * Minute)))
        {
            Timers = [Alarm, Tick],
            OnTimer = c =>
            {
                c.Emit(c.Fired.Family);
                if (c.Fired.Family == Tick.Name)
                {
                    c.Set(Alarm, 5);
                }
                else
                {
                    c.Set(Tick, Now() + (60 * Minute));
                }
            },
        };
        var ticks = Pipeline.Ticks(tick => tick < 1).Map(tick => ("k", tick));
        var read = ticks.Collect();
        var firings = ticks.ParDo("PingPong", pingPong).Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => read.Values.Count == 1);

        await job.DrainAsync();

        await job.EndsAsync(State.Drained);
        Assert.Equal(["tick", "alarm"], firings.Values);
    }

    [SkippableFact]
    public async Task Only_the_advances_after_a_timer_was_set_bring_it_closer()
    {
        var remind = new DoFn<(string, string Value), string>((pair, c) =>
        {
            c.Emit(pair.Value);
            if (pair.Value == "set")
            {
                c.Set(Tick, Now() + (10 * Minute));
            }
        })
        {
            Timers = [Tick],
            OnTimer = c => c.Emit("timer"),
        };
        var calls = Pipeline.TestStream<(string, string)>(script => script
                .Wait(60 * Minute)
                .Add((("k", "set"), 0))
                .Wait(4 * Minute)
                .Add((("k", "before"), 0))
                .Wait(7 * Minute)
                .Add((("k", "after"), 0))
                .End())
            .ParDo("Remind", remind)
            .Collect();

        await RunAsync();

        Assert.Equal(["set", "before", "timer", "after"], calls.Values);
    }

    private static long Now() => DateTimeOffset.UtcNow.ToUnixTimeMilliseconds();

    /// <summary>Buffers its input, and has a timer that emits some of it and always sets itself again.</summary>
    private static DoFn<(string, long Value), long> FlushEachHour(int atOnce) => new((pair, c) =>
    {
        c.Add(Bag, pair.Value);
        c.Set(Tick, Now() + (60 * Minute));
    })
    {
        State = [Bag],
        Timers = [Tick],
        OnTimer = c =>
        {
            var buffered = c.Read(Bag).ToList();
            c.Clear(Bag);
            buffered.Take(atOnce).ToList().ForEach(c.Emit);
            buffered.Skip(atOnce).ToList().ForEach(value => c.Add(Bag, value));
            c.Set(Tick, Now() + (60 * Minute));
        },
    };
}
