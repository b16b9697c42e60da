using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class TriggersOnEmbedded(EmbeddedServer server) : TriggerTests(server);

[Collection(nameof(OnSpark))]
public sealed class TriggersOnSpark(SparkServer server) : TriggerTests(server);

/// <summary>The streaming model, with time scripted by a TestStream.</summary>
public abstract class TriggerTests(SharedServer server) : EngineTests(server)
{
    private static readonly BagCell<long> Bag = new("bag");

    [SkippableTheory]
    [InlineData(true, "k: 1 2 (0 Early)", "k: 1 2 3 (1 OnTime)", "k: 1 2 3 4 (2 Late)")]
    [InlineData(false, "k: 1 2 (0 Early)", "k: 3 (1 OnTime)", "k: 4 (2 Late)")]
    public async Task Early_on_time_and_late_panes(bool accumulating, params string[] expected)
    {
        var panes = Events(s => s.Add(At(1), At(2)).Add(At(3)).Watermark(10).Add(At(4)).Watermark(100).Add(At(5), At(6)).End())
            .WindowInto(Windowing.Fixed(10) with { Trigger = Triggers.Watermark(Triggers.Count(2), Triggers.Count(1)), AllowedLateness = 20, Accumulating = accumulating })
            .CollectGroups();
        var job = await RunAsync();
        Assert.Equal(expected, panes.InPanes());
        var dropped = Assert.Single((await job.MetricsAsync()).Committed, info => info.Labels.GetValueOrDefault("NAME") == "droppedDueToLateness");
        Assert.Equal(("beam-job-server", 2), (dropped.Labels["NAMESPACE"], SubmittedJob.Numbers(dropped)[0]));
    }

    [SkippableFact]
    public async Task A_processing_time_trigger_waits_for_the_clock()
    {
        var panes = Events(s => s.Add(At(1)).Wait(500).Add(At(2)).Wait(600).Add(At(3)).Wait(2000).End())
            .WindowInto(Windowing.Global with { Trigger = Triggers.Repeat(Triggers.Delay(1000)), EmitEmptyOnTimePane = false }).CollectGroups();
        await RunAsync();
        Assert.Equal(["k: 1 2 (0 Early)", "k: 3 (1 Early)"], panes.InPanes());
    }

    [SkippableFact]
    public async Task A_window_that_closes_emits_what_its_trigger_held_back()
    {
        var panes = Events(s => s.Add(At(1)).Watermark(12).Add(At(2)).End())
            .WindowInto(Windowing.Fixed(10) with { Trigger = Triggers.Watermark(late: Triggers.Count(5)), AllowedLateness = 20 }).CollectGroups();
        await RunAsync();
        Assert.Equal(["k: 1 (0 OnTime)", "k: 2 (1 Late last)"], panes.InPanes());
    }

    [SkippableFact]
    public async Task A_late_element_joins_two_sessions()
    {
        var panes = Events(s => s.Add(At(0), At(15)).Watermark(12).Add(At(8)).End())
            .WindowInto(Windowing.Sessions(10) with { AllowedLateness = 100, Accumulating = true }).CollectGroups();
        await RunAsync();
        Assert.Equal(["[0, 10) k: 0", "[0, 25) k: 0 8 15"], panes.InWindows());
    }

    [SkippableFact]
    public async Task A_timer_holds_the_watermark_for_its_output()
    {
        var alarm = new TimerFamily("alarm");
        var panes = Events(s => s.Add(At(1)).Watermark(20).Watermark(40).Watermark(60).End())
            .ParDo("Delay", new DoFn<(string, long), (string, long)>((_, c) => c.Set(alarm, 50, hold: c.Timestamp)) { Timers = [alarm], OnTimer = c => c.Emit(("k", c.Timestamp)) })
            .WindowInto(Windowing.Fixed(10)).CollectGroups();
        await RunAsync();
        Assert.Equal(["k: 1 (0 OnTime last)"], panes.InPanes());
    }

    [SkippableFact]
    public async Task Timers_fire_between_elements_as_the_watermark_passes()
    {
        var alarm = new TimerFamily("alarm");
        var batches = Events(s => s.Add(At(1), At(2)).Watermark(5).Add(At(6)).Watermark(12).Add(At(13)).End())
            .ParDo("Batch", new DoFn<(string, long Value), string>((pair, c) =>
            {
                c.Add(Bag, pair.Value);
                c.Set(alarm, (c.Timestamp / 10 * 10) + 10);
            })
            {
                State = [Bag],
                Timers = [alarm],
                OnTimer = c =>
                {
                    c.Emit($"{string.Join(' ', c.Read(Bag).Order())} at {c.Fired.Time}");
                    c.Clear(Bag);
                },
            }).Collect();
        await RunAsync();
        Assert.Equal(["1 2 6 at 10", "13 at 20"], batches.Values);
    }

    [SkippableFact]
    public async Task A_timer_set_by_a_fake_clock_waits_for_the_TestStream()
    {
        var alarm = new TimerFamily("alarm", ProcessingTime: true);
        var seen = Events(s => s.Add(At(1)).Wait(4_999).Add(At(2)).Wait(1).Add(At(3)).End())
            .ParDo("Wait", new DoFn<(string, long Value), string>((pair, c) =>
            {
                c.Add(Bag, pair.Value);
                c.Set(alarm, pair.Value < 3 ? 5_000 : 9_000);
            })
            { State = [Bag], Timers = [alarm], OnTimer = c => c.Emit(string.Join(' ', c.Read(Bag))) }).Collect();
        await RunAsync();
        Assert.Equal(["1 2", "1 2 3"], seen.Values);
    }

    [SkippableFact]
    public async Task A_stateful_DoFn_does_not_see_elements_of_an_expired_window()
    {
        var expired = Events(s => s.Add(At(1)).Watermark(12).Add(At(2)).Watermark(30).Add(At(3)).End()).WindowInto(Windowing.Fixed(10) with { AllowedLateness = 5 })
            .ParDo("Keep", new DoFn<(string, long Value), long>((pair, c) => c.Add(Bag, pair.Value)) { State = [Bag], OnWindowExpiration = c => c.Emit(c.Read(Bag).Sum()) }).Collect();
        var job = await RunAsync();
        Assert.Equal([3], expired.Values);
        Assert.Equal(1, await job.CounterAsync("droppedDueToLateness"));
    }

    [SkippableFact]
    public async Task Elements_wait_until_their_side_input_window_is_ready()
    {
        var events = Events(s => s.Add(At(1)).Add(At(2), At(11)).Watermark(10).Add(At(12)).End()).WindowInto(Windowing.Fixed(10));
        var totals = events.SumPerKey().AsIterable();
        var shares = events.ParDo<string>("Share", (pair, c) => c.Emit($"{pair.Item2}/{c.Read(totals).Single().Value}"), totals).Collect();
        await RunAsync();
        Assert.Equal(["[0, 10) 1/3", "[0, 10) 2/3", "[10, 20) 11/23", "[10, 20) 12/23"], shares.InWindows());
    }

    private static ((string, long), long) At(long time) => (("k", time), time);

    private PCollection<(string, long)> Events(Action<TestStreamScript<(string, long)>> script) => Pipeline.TestStream(script);
}
