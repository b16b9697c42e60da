using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class TriggersOnEmbedded(EmbeddedServer server) : TestStreamTriggerTests(server);

[Collection(nameof(OnSpark))]
public sealed class TriggersOnSpark(SparkServer server) : TestStreamTriggerTests(server);

/// <summary>Triggers, lateness and watermark holds, with a TestStream to control both event time and processing time.</summary>
public abstract class TestStreamTriggerTests(SharedServer server) : EngineTests(server)
{
    private static readonly BagCell<long> Bag = new("bag");
    private static readonly TimerSpec Alarm = new("alarm");

    [SkippableTheory]
    [InlineData(true, "k: 1 2 (0 Early)", "k: 1 2 3 (1 OnTime)", "k: 1 2 3 4 (2 Late)")]
    [InlineData(false, "k: 1 2 (0 Early)", "k: 3 (1 OnTime)", "k: 4 (2 Late)")]
    public async Task Early_on_time_and_late_panes(bool accumulating, params string[] expected)
    {
        var events = TestStream(stream => stream
            .Add(At(1), At(2))
            .Add(At(3))
            .Watermark(10)
            .Add(At(4))
            .Watermark(100)
            .Add(At(5), At(6))
            .End());
        var windowing = WindowingSpec.Fixed(10) with
        {
            Trigger = TriggerSpecs.Watermark(early: TriggerSpecs.Count(2), late: TriggerSpecs.Count(1)),
            AllowedLateness = 20,
            Accumulating = accumulating,
        };
        var panes = events.WindowInto(windowing).CollectGroups();

        var job = await RunAsync();

        var metrics = await job.MetricsAsync();
        var dropped = Assert.Single(metrics.Committed, info => info.Labels.GetValueOrDefault("NAME") == "droppedDueToLateness");
        Assert.Equal(expected, panes.InPanes());
        Assert.Equal("beam-job-server", dropped.Labels["NAMESPACE"]);
        Assert.Equal(2, SubmittedJob.Numbers(dropped)[0]);
    }

    [SkippableFact]
    public async Task A_count_trigger_fires_within_an_event_at_the_element_that_reaches_its_count()
    {
        var events = TestStream(stream => stream.Add(At(1), At(2), At(3)).Add(At(4), At(5)).End());
        var windowed = events.WindowInto(WindowingSpec.Fixed(10) with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Count(2)) });
        var panes = windowed.CollectGroups();
        var sums = windowed.SumPerKey().Map(sum => sum.Value).Collect();

        await RunAsync();

        Assert.Equal(["k: 1 2 (0 Early)", "k: 3 4 (1 Early)", "k: 5 (2 OnTime last)"], panes.InPanes());
        Assert.Equal(["3 (0 Early)", "7 (1 Early)", "5 (2 OnTime last)"], sums.InPanes());
    }

    [SkippableFact]
    public async Task A_processing_time_trigger_waits_for_the_clock()
    {
        var events = TestStream(stream => stream.Add(At(1)).Wait(500).Add(At(2)).Wait(600).Add(At(3)).Wait(2000).End());
        var windowing = WindowingSpec.Global with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Delay(1000)), EmitEmptyOnTimePane = false };
        var panes = events.WindowInto(windowing).CollectGroups();

        await RunAsync();

        Assert.Equal(["k: 1 2 (0 Early)", "k: 3 (1 Early)"], panes.InPanes());
    }

    [SkippableFact]
    public async Task A_window_that_closes_emits_what_its_trigger_held_back()
    {
        var events = TestStream(stream => stream.Add(At(1)).Watermark(12).Add(At(2)).End());
        var trigger = TriggerSpecs.Watermark(late: TriggerSpecs.Count(5));
        var windowing = WindowingSpec.Fixed(10) with { Trigger = trigger, AllowedLateness = 20 };
        var panes = events.WindowInto(windowing).CollectGroups();

        await RunAsync();

        Assert.Equal(["k: 1 (0 OnTime)", "k: 2 (1 Late last)"], panes.InPanes());
    }

    [SkippableFact]
    public async Task A_late_element_joins_two_sessions()
    {
        var events = TestStream(stream => stream.Add(At(0), At(15)).Watermark(12).Add(At(8)).End());
        var windowing = WindowingSpec.Sessions(10) with { AllowedLateness = 100, Accumulating = true };
        var panes = events.WindowInto(windowing).CollectGroups();

        await RunAsync();

        Assert.Equal(["[0, 10) k: 0", "[0, 25) k: 0 8 15"], panes.InWindows());
    }

    [SkippableFact]
    public async Task A_timer_holds_the_watermark_for_its_output()
    {
        var events = TestStream(stream => stream.Add(At(1)).Watermark(20).Watermark(40).Watermark(60).End());
        var delay = new DoFn<(string, long), (string, long)>((_, context) => context.Set(Alarm, 50, hold: context.Timestamp))
        {
            Timers = [Alarm],
            OnTimer = context => context.Emit(("k", context.Timestamp)),
        };
        var panes = events.ParDo("Delay", delay).WindowInto(WindowingSpec.Fixed(10)).CollectGroups();

        await RunAsync();

        Assert.Equal(["k: 1 (0 OnTime last)"], panes.InPanes());
    }

    [SkippableFact]
    public async Task Timers_fire_between_elements_as_the_watermark_passes()
    {
        var events = TestStream(stream => stream.Add(At(1), At(2)).Watermark(5).Add(At(6)).Watermark(12).Add(At(13)).End());
        var batchByTens = new DoFn<(string, long Value), string>((pair, context) =>
        {
            var nextMultipleOfTen = (context.Timestamp / 10 * 10) + 10;
            context.Add(Bag, pair.Value);
            context.Set(Alarm, nextMultipleOfTen);
        })
        {
            State = [Bag],
            Timers = [Alarm],
            OnTimer = context =>
            {
                context.Emit($"{string.Join(' ', context.Read(Bag).Order())} at {context.Fired.Time}");
                context.Clear(Bag);
            },
        };
        var batches = events.ParDo("Batch", batchByTens).Collect();

        await RunAsync();

        Assert.Equal(["1 2 6 at 10", "13 at 20"], batches.Values);
    }

    [SkippableFact]
    public async Task A_timer_set_by_a_fake_clock_waits_for_the_TestStream()
    {
        // A processing time this small can come only from a test clock that starts at 0.
        var processingAlarm = new TimerSpec("alarm", ProcessingTime: true);
        var events = TestStream(stream => stream.Add(At(1)).Wait(4_999).Add(At(2)).Wait(1).Add(At(3)).End());
        var buffer = new DoFn<(string, long Value), string>((pair, context) =>
        {
            context.Add(Bag, pair.Value);
            context.Set(processingAlarm, pair.Value < 3 ? 5_000 : 9_000);
        })
        {
            State = [Bag],
            Timers = [processingAlarm],
            OnTimer = context => context.Emit(string.Join(' ', context.Read(Bag))),
        };
        var bufferedAtFirings = events.ParDo("Wait", buffer).Collect();

        await RunAsync();

        Assert.Equal(["1 2", "1 2 3"], bufferedAtFirings.Values);
    }

    [SkippableFact]
    public async Task A_stateful_DoFn_does_not_see_elements_of_an_expired_window()
    {
        var events = TestStream(stream => stream.Add(At(1)).Watermark(12).Add(At(2)).Watermark(30).Add(At(3)).End());
        var sumAtExpiration = new DoFn<(string, long Value), long>((pair, context) => context.Add(Bag, pair.Value))
        {
            State = [Bag],
            OnWindowExpiration = context => context.Emit(context.Read(Bag).Sum()),
        };
        var sums = events.WindowInto(WindowingSpec.Fixed(10) with { AllowedLateness = 5 }).ParDo("Keep", sumAtExpiration).Collect();

        var job = await RunAsync();

        Assert.Equal([3], sums.Values);
        Assert.Equal(1, await job.CounterAsync("droppedDueToLateness"));
    }

    [SkippableFact]
    public async Task Elements_wait_until_their_side_input_window_is_ready()
    {
        var events = TestStream(stream => stream.Add(At(1)).Add(At(2), At(11)).Watermark(10).Add(At(12)).End());
        var windowed = events.WindowInto(WindowingSpec.Fixed(10));
        var totals = windowed.SumPerKey().AsIterable();
        var shares = windowed
            .ParDo<string>("Share", (pair, context) => context.Emit($"{pair.Value}/{context.Read(totals).Single().Value}"), totals)
            .Collect();

        await RunAsync();

        Assert.Equal(["[0, 10) 1/3", "[0, 10) 2/3", "[10, 20) 11/23", "[10, 20) 12/23"], shares.InWindows());
    }

    /// <summary>An element with the key "k", whose value is its timestamp.</summary>
    private static ((string, long), long) At(long time) => (("k", time), time);

    private PCollection<(string Key, long Value)> TestStream(Action<TestStreamBuilder<(string, long)>> addEvents) =>
        Pipeline.TestStream(addEvents);
}
