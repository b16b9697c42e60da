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
    private const long Hour = 60 * Minute;

    private static readonly BagCell<long> Bag = new("bag");
    private static readonly TimerSpec Alarm = new("alarm");
    private static readonly TimerSpec Tick = new("tick", ProcessingTime: true);

    [SkippableTheory]
    [InlineData(9, 10, 0)]
    [InlineData(10, 10, 0)]
    [InlineData(10, 11, 0)]
    [InlineData(500, 10, 0)]
    [InlineData(15, 15, 5)]
    public async Task A_timer_sees_its_state_wherever_the_watermark_stops(long timer, long watermark, long lateness)
    {
        var flush = new DoFn<(string, long Value), (string, long)>((pair, context) =>
        {
            context.Add(Bag, pair.Value);
            context.Set(Alarm, timer);
        })
        {
            State = [Bag],
            Timers = [Alarm],
            OnTimer = context => context.Emit(("sum", context.Read(Bag).Sum())),
        };
        var events = Pipeline.TestStream<(string, long)>(stream => stream.Add((("k", 3), 1), (("k", 4), 2)).Watermark(watermark).End());
        var sums = events
            .WindowInto(WindowingSpec.Fixed(10) with { AllowedLateness = lateness })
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
        var setThreeTimers = new DoFn<(string, long Value), string>((pair, context) =>
        {
            context.Add(Bag, pair.Value);
            context.Set(Tick, Now() + Hour);
            context.Set(Alarm, 30, "second");
            context.Set(Alarm, 20, "first");
        })
        {
            State = [Bag],
            Timers = [Alarm, Tick],
            OnTimer = context => context.Emit($"{context.Fired.Family} {context.Fired.Tag} sees {context.Read(Bag).Sum()}"),
            OnWindowExpiration = context => context.Emit($"expiration sees {context.Read(Bag).Sum()}"),
        };
        var calls = Pipeline.TestStream<(string, long)>(stream => stream.Add((("k", 5), 1)).Watermark(10).End())
            .WindowInto(WindowingSpec.Fixed(10))
            .ParDo("Buffer", setThreeTimers)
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
            ? Pipeline.TestStream<(string, long)>(stream => stream.Add((("k", 0), 1)).Watermark(10).End())
            : Pipeline.CreateAt((("k", 0L), 1));
        var loop = new DoFn<(string, long), long>((_, context) => context.Set(Alarm, 4))
        {
            State = [Bag],
            Timers = [Alarm],
            OnTimer = context =>
            {
                context.Emit(context.Fired.Time);
                context.Add(Bag, 1);
                context.Set(Alarm, context.Fired.Time + 4);
            },
        };
        var firings = input.WindowInto(WindowingSpec.Fixed(10)).ParDo("Loop", loop).Collect();

        var job = await RunAsync();

        // The timer for 12 is past the window's end, but is pending when the window expires. The one that it sets is dropped.
        Assert.Equal([4, 8, 12], firings.Values);
        Assert.Equal(1, await job.CounterAsync("droppedTimers"));
    }

    [SkippableFact]
    public async Task A_batch_job_ends_though_a_processing_time_timer_always_sets_itself_again()
    {
        var flushed = Pipeline.Create(("k", 1L), ("k", 2L)).ParDo("Flush", FlushEachHour(maxPerFiring: 100)).Collect();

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
        var flushed = ticks.ParDo("Flush", FlushEachHour(maxPerFiring: 3)).Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => read.Values.Count == 20);

        await job.DrainAsync();

        await job.EndsAsync(State.Drained);
        Assert.Equal(Numbers.Below(20), flushed.Sorted);
    }

    [SkippableFact]
    public async Task An_expired_window_lets_a_timer_empty_its_buffer_in_parts()
    {
        var elements = Numbers.Below(20).Select(number => (("k", number), 1L)).ToArray();
        var flushed = Pipeline.TestStream<(string, long)>(stream => stream.Add(elements).Watermark(10).End())
            .WindowInto(WindowingSpec.Fixed(10))
            .ParDo("Flush", FlushEachHour(maxPerFiring: 3))
            .Collect();

        await RunAsync();

        Assert.Equal(Numbers.Below(20), flushed.Sorted);
    }

    [SkippableTheory]
    [InlineData(30, 30, 0)]
    [InlineData(long.MaxValue, 1001, 1)]
    public async Task A_batch_job_follows_a_timer_that_counts_its_firings_up_to_a_limit(long stopAt, int firings, long dropped)
    {
        var counter = new DoFn<(string, long), long>((_, context) =>
        {
            context.Write(Bag, 0);
            context.Set(Tick, Now() + Minute);
        })
        {
            State = [Bag],
            Timers = [Tick],
            OnTimer = context =>
            {
                var count = context.Read(Bag).Single() + 1;
                context.Write(Bag, count);
                context.Emit(count);
                if (count < stopAt)
                {
                    context.Set(Tick, Now() + Minute);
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
        var pingPong = new DoFn<(string, long), string>((_, context) => context.Set(Tick, Now() + Hour))
        {
            Timers = [Alarm, Tick],
            OnTimer = context =>
            {
                context.Emit(context.Fired.Family);
                if (context.Fired.Family == Tick.Name)
                {
                    context.Set(Alarm, 5);
                }
                else
                {
                    context.Set(Tick, Now() + Hour);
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
        var remind = new DoFn<(string, string Value), string>((pair, context) =>
        {
            context.Emit(pair.Value);
            if (pair.Value == "set")
            {
                context.Set(Tick, Now() + (10 * Minute));
            }
        })
        {
            Timers = [Tick],
            OnTimer = context => context.Emit("timer"),
        };
        var events = Pipeline.TestStream<(string, string)>(stream => stream
            .Wait(Hour)
            .Add((("k", "set"), 0))
            .Wait(4 * Minute)
            .Add((("k", "before"), 0))
            .Wait(7 * Minute)
            .Add((("k", "after"), 0))
            .End());
        var calls = events.ParDo("Remind", remind).Collect();

        await RunAsync();

        Assert.Equal(["set", "before", "timer", "after"], calls.Values);
    }

    private static long Now() => DateTimeOffset.UtcNow.ToUnixTimeMilliseconds();

    /// <summary>Buffers its input, and has a timer that emits some of it and always sets itself again.</summary>
    private static DoFn<(string, long Value), long> FlushEachHour(int maxPerFiring) => new((pair, context) =>
    {
        context.Add(Bag, pair.Value);
        context.Set(Tick, Now() + Hour);
    })
    {
        State = [Bag],
        Timers = [Tick],
        OnTimer = context =>
        {
            var buffered = context.Read(Bag).ToList();
            context.Clear(Bag);
            foreach (var value in buffered.Take(maxPerFiring))
            {
                context.Emit(value);
            }

            foreach (var value in buffered.Skip(maxPerFiring))
            {
                context.Add(Bag, value);
            }

            context.Set(Tick, Now() + Hour);
        },
    };
}
