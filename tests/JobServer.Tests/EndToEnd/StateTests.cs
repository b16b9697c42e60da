using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class StateOnEmbedded(EmbeddedServer server) : StateTests(server);

[Collection(nameof(OnSpark))]
public sealed class StateOnSpark(SparkServer server) : StateTests(server);

public abstract class StateTests(SharedServer server) : EngineTests(server)
{
    private static readonly BagCell<long> Bag = new("bag");
    private static readonly TimerFamily Alarm = new("alarm");

    [SkippableFact]
    public async Task A_bag_belongs_to_one_key_and_window()
    {
        var flushed = Pipeline.CreateAt((("a", 1L), 1), (("b", 2L), 2), (("a", 3L), 3), (("a", 4L), 14)).WindowInto(Windowing.Sliding(20, 10))
            .ParDo("Buffer", new DoFn<(string, long Value), string>((pair, c) =>
            {
                c.Add(Bag, pair.Value);
                c.Set(Alarm, c.Window.End - 1);
            })
            { State = [Bag], Timers = [Alarm], OnTimer = c => c.Emit($"{c.Key<string>()} {c.Read(Bag).Sum()} at {c.Timestamp}") }).Collect();
        await RunAsync();
        Assert.Equal(["[-10, 10) a 4 at 9", "[-10, 10) b 2 at 9", "[0, 20) a 8 at 19", "[0, 20) b 2 at 19", "[10, 30) a 4 at 29"], flushed.InWindows());
    }

    [SkippableFact]
    public async Task A_multimap_adds_lists_removes_and_clears()
    {
        var map = new MultimapCell<string, long>("map");
        var seen = Pipeline.Create((0L, 0L)).ParDo("Edit", new DoFn<(long, long), string>((_, c) =>
        {
            c.Add(map, "a", 1);
            c.Add(map, "b", 2);
            c.Add(map, "a", 3);
            c.Add(map, "c", 4);
            c.Remove(map, "b");
            c.Set(Alarm, 0);
        })
        {
            State = [map],
            Timers = [Alarm],
            OnTimer = c =>
            {
                c.Emit($"keys {string.Join(' ', c.Keys(map).Order())}, a {string.Join(' ', c.Read(map, "a"))}, b {c.Read(map, "b").Count()}");
                c.Emit($"entries {string.Join(' ', c.Entries(map).Select(entry => $"{entry.Key}={entry.Values.Sum()}").Order())}");
                c.Clear(map);
                c.Emit($"cleared {c.Keys(map).Count()} {c.Read(map, "a").Count()}");
            },
        }).Collect();
        await RunAsync();
        Assert.Equal(["keys a c, a 1 3, b 0", "entries a=4 c=4", "cleared 0 0"], seen.Values);
    }

    [SkippableFact]
    public async Task An_ordered_list_is_read_and_cleared_by_range()
    {
        var list = new OrderedListCell<string>("list");
        var seen = Pipeline.Create(("k", 30L), ("k", -5L), ("k", 200L), ("k", 10L), ("k", 10L)).ParDo("Order", new DoFn<(string, long At), string>((pair, c) =>
        {
            c.Add(list, pair.At, $"v{pair.At}");
            c.Set(Alarm, 0);
        })
        {
            State = [list],
            Timers = [Alarm],
            OnTimer = c =>
            {
                c.Emit(string.Join(' ', c.Read(list).Select(entry => entry.Value)));
                c.Emit(string.Join(' ', c.Read(list, 10, 200).Select(entry => entry.At)));
                c.Clear(list, 0, 30);
                c.Emit(string.Join(' ', c.Read(list).Select(entry => entry.At)));
            },
        }).Collect();
        await RunAsync();
        Assert.Equal(["v-5 v10 v10 v30 v200", "10 10 30", "-5 30 200"], seen.Values);
    }

    [SkippableFact]
    public async Task Timers_fire_in_order_of_time_across_families_and_the_last_write_wins()
    {
        var other = new TimerFamily("other");
        var fired = Pipeline.CreateAt((("k", 0L), 0)).ParDo("Set", new DoFn<(string, long), string>((_, c) =>
        {
            c.Set(Alarm, 30, "c");
            c.Set(Alarm, 5, "moved");
            c.Set(Alarm, 40, "moved");
            c.Set(other, 20, "b");
            c.Set(Alarm, 10, "a");
            c.Set(other, 15, "cleared");
            c.Clear(other, "cleared");
        })
        { Timers = [Alarm, other], OnTimer = c => c.Emit($"{c.Fired}") }).Collect();
        await RunAsync();
        Assert.Equal(["(alarm, a, 10)", "(other, b, 20)", "(alarm, c, 30)", "(alarm, moved, 40)"], fired.Values);
    }

    [SkippableFact]
    public async Task A_timer_can_set_an_earlier_one_and_clear_a_later_one()
    {
        var fired = Pipeline.CreateAt((("k", 0L), 0)).ParDo("Loop", new DoFn<(string, long), long>((_, c) =>
        {
            c.Set(Alarm, 1, "loop");
            c.Set(Alarm, 50, "doomed");
            c.Set(Alarm, 100, "end");
        })
        {
            Timers = [Alarm],
            OnTimer = c =>
            {
                c.Emit(c.Fired.Time);
                c.Clear(Alarm, "doomed");
                if (c.Fired.Time < 4)
                {
                    c.Set(Alarm, c.Fired.Time + 1, "loop");
                }
            },
        }).Collect();
        await RunAsync();
        Assert.Equal([1, 2, 3, 4, 100], fired.Values);
    }

    [SkippableFact]
    public async Task A_batch_job_does_not_wait_for_processing_time()
    {
        var later = new TimerFamily("later", ProcessingTime: true);
        var fired = Pipeline.Create(("k", 0L)).ParDo("Wait", new DoFn<(string, long), string>((_, c) => c.Set(later, DateTimeOffset.UtcNow.AddDays(1).ToUnixTimeMilliseconds()))
        { Timers = [later], OnTimer = c => c.Emit(c.Key<string>()) }).Collect();
        await RunAsync();
        Assert.Equal(["k"], fired.Values);
    }

    [SkippableFact]
    public async Task Window_expiration_comes_once_for_each_key_and_window_after_its_timers()
    {
        var expired = Pipeline.CreateAt((("a", 1L), 1), (("a", 2L), 2), (("b", 3L), 3), (("a", 4L), 14)).WindowInto(Windowing.Fixed(10))
            .ParDo("Expire", new DoFn<(string, long Value), (string, long)>((pair, c) =>
            {
                c.Add(Bag, pair.Value);
                c.Set(Alarm, c.Window.End - 1);
            })
            { State = [Bag], Timers = [Alarm], OnTimer = c => c.Add(Bag, 100), OnWindowExpiration = c => c.Emit((c.Key<string>(), c.Read(Bag).Sum())) })
            .SumPerKey().Collect();
        await RunAsync();
        Assert.Equal(["[0, 10) (a, 103)", "[0, 10) (b, 103)", "[10, 20) (a, 104)"], expired.InWindows());
    }

    [SkippableFact]
    public async Task Time_sorted_input_comes_in_order_for_each_key()
    {
        var gaps = Pipeline.Range(600).ParDo<(long, long)>("Scramble", (n, c) => c.EmitAt((n * 7 % 600 % 3, 0), n * 7 % 600))
            .ParDo("Gaps", new DoFn<(long, long), long>((_, c) =>
            {
                c.Read(Bag).ToList().ForEach(previous => c.Emit(c.Timestamp - previous));
                c.Write(Bag, c.Timestamp);
            })
            { State = [Bag], TimeSorted = true }).Collect();
        await RunAsync();
        Assert.Equal(Enumerable.Repeat(3L, 597), gaps.Values);
    }

    [SkippableFact]
    public async Task State_works_with_opaque_keys_custom_windows_and_a_side_input()
    {
        var bonus = Pipeline.Create(100L).AsIterable();
        var totals = Pipeline.CreateAt(((new BatchTests.Point(1, 2), 5L), 3), ((new(1, 2), 6L), 4)).WindowInto(Windowing.Custom((_, _) => [new(0, 10, "mine")]))
            .ParDo("Total", new DoFn<(BatchTests.Point, long Value), string>((pair, c) =>
            {
                c.Add(Bag, pair.Value);
                c.Set(Alarm, 9);
            })
            { State = [Bag], Timers = [Alarm], Sides = [bonus], OnTimer = c => c.Emit($"{c.Key<BatchTests.Point>().Y} {c.Window.Label} {c.Read(Bag).Sum() + c.Read(bonus).Single()}") }).Collect();
        await RunAsync();
        Assert.Equal(["2 mine 111"], totals.Values);
    }
}
