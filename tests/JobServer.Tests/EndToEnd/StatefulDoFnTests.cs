using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class StateOnEmbedded(EmbeddedServer server) : StatefulDoFnTests(server);

[Collection(nameof(OnSpark))]
public sealed class StateOnSpark(SparkServer server) : StatefulDoFnTests(server);

/// <summary>User state and timers in a batch job. Each argument of CreateAt is a value and its timestamp.</summary>
public abstract class StatefulDoFnTests(SharedServer server) : EngineTests(server)
{
    private static readonly BagCell<long> Bag = new("bag");
    private static readonly TimerSpec Alarm = new("alarm");

    [SkippableFact]
    public async Task A_bag_belongs_to_one_key_and_window()
    {
        var buffer = new DoFn<(string, long), string>(BufferUntilWindowEnd)
        {
            State = [Bag],
            Timers = [Alarm],
            OnTimer = context => context.Emit($"{context.Key<string>()} {context.Read(Bag).Sum()} at {context.Timestamp}"),
        };
        var events = Pipeline.CreateAt((("a", 1L), 1), (("b", 2L), 2), (("a", 3L), 3), (("a", 4L), 14));
        var flushed = events.WindowInto(WindowingSpec.Sliding(20, 10)).ParDo("Buffer", buffer).Collect();

        await RunAsync();

        Assert.Equal(
            ["[-10, 10) a 4 at 9", "[-10, 10) b 2 at 9", "[0, 20) a 8 at 19", "[0, 20) b 2 at 19", "[10, 30) a 4 at 29"],
            flushed.InWindows());
    }

    [SkippableFact]
    public async Task A_multimap_adds_lists_removes_and_clears()
    {
        var map = new MultimapCell<string, long>("map");
        var editThenRead = new DoFn<(long, long), string>(Edit) { State = [map], Timers = [Alarm], OnTimer = ReadAndClear };
        var reads = Pipeline.Create((0L, 0L)).ParDo("Edit", editThenRead).Collect();

        await RunAsync();

        Assert.Equal(["keys a c, a 1 3, b 0", "entries a=4 c=4", "cleared 0 0"], reads.Values);

        void Edit((long, long) pair, Context<string> context)
        {
            context.Add(map, "a", 1);
            context.Add(map, "b", 2);
            context.Add(map, "a", 3);
            context.Add(map, "c", 4);
            context.Remove(map, "b");
            context.Set(Alarm, 0);
        }

        void ReadAndClear(Context<string> context)
        {
            var keys = string.Join(' ', context.Keys(map).Order());
            var valuesOfA = string.Join(' ', context.Read(map, "a"));
            context.Emit($"keys {keys}, a {valuesOfA}, b {context.Read(map, "b").Count()}");

            var entrySums = context.Entries(map).Select(entry => $"{entry.Key}={entry.Values.Sum()}");
            context.Emit($"entries {string.Join(' ', entrySums.Order())}");

            context.Clear(map);
            context.Emit($"cleared {context.Keys(map).Count()} {context.Read(map, "a").Count()}");
        }
    }

    [SkippableFact]
    public async Task An_ordered_list_is_read_and_cleared_by_range()
    {
        var list = new OrderedListCell<string>("list");
        var addThenRead = new DoFn<(string, long), string>(Add) { State = [list], Timers = [Alarm], OnTimer = ReadAndClearRanges };
        var reads = Pipeline.Create(("k", 30L), ("k", -5L), ("k", 200L), ("k", 10L), ("k", 10L)).ParDo("Order", addThenRead).Collect();

        await RunAsync();

        Assert.Equal(["v-5 v10 v10 v30 v200", "10 10 30", "-5 30 200"], reads.Values);

        void Add((string Key, long SortKey) pair, Context<string> context)
        {
            context.Add(list, pair.SortKey, $"v{pair.SortKey}");
            context.Set(Alarm, 0);
        }

        // A range includes its start and excludes its end.
        void ReadAndClearRanges(Context<string> context)
        {
            context.Emit(string.Join(' ', context.Read(list).Select(entry => entry.Value)));
            context.Emit(string.Join(' ', context.Read(list, 10, 200).Select(entry => entry.At)));
            context.Clear(list, 0, 30);
            context.Emit(string.Join(' ', context.Read(list).Select(entry => entry.At)));
        }
    }

    [SkippableFact]
    public async Task Timers_fire_in_order_of_time_across_families_and_the_last_write_wins()
    {
        var other = new TimerSpec("other");
        var setTimers = new DoFn<(string, long), string>((_, context) =>
        {
            context.Set(Alarm, 30, "c");
            context.Set(Alarm, 5, "moved");
            context.Set(Alarm, 40, "moved");
            context.Set(other, 20, "b");
            context.Set(Alarm, 10, "a");
            context.Set(other, 15, "cleared");
            context.Clear(other, "cleared");
        })
        {
            Timers = [Alarm, other],
            OnTimer = context => context.Emit($"{context.Fired}"),
        };
        var firings = Pipeline.CreateAt((("k", 0L), 0)).ParDo("Set", setTimers).Collect();

        await RunAsync();

        Assert.Equal(["(alarm, a, 10)", "(other, b, 20)", "(alarm, c, 30)", "(alarm, moved, 40)"], firings.Values);
    }

    [SkippableFact]
    public async Task A_timer_can_set_an_earlier_one_and_clear_a_later_one()
    {
        var loop = new DoFn<(string, long), long>((_, context) =>
        {
            context.Set(Alarm, 1, "loop");
            context.Set(Alarm, 50, "doomed");
            context.Set(Alarm, 100, "end");
        })
        {
            Timers = [Alarm],
            OnTimer = context =>
            {
                context.Emit(context.Fired.Time);
                context.Clear(Alarm, "doomed");
                if (context.Fired.Time < 4)
                {
                    context.Set(Alarm, context.Fired.Time + 1, "loop");
                }
            },
        };
        var firingTimes = Pipeline.CreateAt((("k", 0L), 0)).ParDo("Loop", loop).Collect();

        await RunAsync();

        Assert.Equal([1, 2, 3, 4, 100], firingTimes.Values);
    }

    [SkippableFact]
    public async Task A_batch_job_does_not_wait_for_processing_time()
    {
        var later = new TimerSpec("later", ProcessingTime: true);
        var tomorrow = DateTimeOffset.UtcNow.AddDays(1).ToUnixTimeMilliseconds();
        var waitADay = new DoFn<(string, long), string>((_, context) => context.Set(later, tomorrow))
        {
            Timers = [later],
            OnTimer = context => context.Emit(context.Key<string>()),
        };
        var firedKeys = Pipeline.Create(("k", 0L)).ParDo("Wait", waitADay).Collect();

        await RunAsync();

        Assert.Equal(["k"], firedKeys.Values);
    }

    [SkippableFact]
    public async Task Window_expiration_comes_once_for_each_key_and_window_after_its_timers()
    {
        var sumAtExpiration = new DoFn<(string, long), (string, long)>(BufferUntilWindowEnd)
        {
            State = [Bag],
            Timers = [Alarm],
            OnTimer = context => context.Add(Bag, 100),
            OnWindowExpiration = context => context.Emit((context.Key<string>(), context.Read(Bag).Sum())),
        };
        var events = Pipeline.CreateAt((("a", 1L), 1), (("a", 2L), 2), (("b", 3L), 3), (("a", 4L), 14));
        var sums = events.WindowInto(WindowingSpec.Fixed(10)).ParDo("Expire", sumAtExpiration).SumPerKey().Collect();

        await RunAsync();

        Assert.Equal(["[0, 10) (a, 103)", "[0, 10) (b, 103)", "[10, 20) (a, 104)"], sums.InWindows());
    }

    [SkippableFact]
    public async Task Time_sorted_input_comes_in_order_for_each_key()
    {
        // The timestamps 0 to 599 come in a scrambled order, and each of three keys gets every third one.
        var scrambled = Pipeline.Range(600).ParDo<(long, long)>("Scramble", (number, context) =>
        {
            var timestamp = number * 7 % 600;
            context.EmitAt((timestamp % 3, 0), timestamp);
        });
        var emitGapToPrevious = new DoFn<(long, long), long>((_, context) =>
        {
            foreach (var previousTimestamp in context.Read(Bag))
            {
                context.Emit(context.Timestamp - previousTimestamp);
            }

            context.Write(Bag, context.Timestamp);
        })
        {
            State = [Bag],
            TimeSorted = true,
        };
        var gaps = scrambled.ParDo("Gaps", emitGapToPrevious).Collect();

        await RunAsync();

        Assert.Equal(Enumerable.Repeat(3L, 597), gaps.Values);
    }

    [SkippableFact]
    public async Task State_works_with_opaque_keys_custom_windows_and_a_side_input()
    {
        var bonus = Pipeline.Create(100L).AsIterable();
        var sumWithBonus = new DoFn<(OpaquePoint, long Value), string>((pair, context) =>
        {
            context.Add(Bag, pair.Value);
            context.Set(Alarm, 9);
        })
        {
            State = [Bag],
            Timers = [Alarm],
            Sides = [bonus],
            OnTimer = context =>
            {
                var total = context.Read(Bag).Sum() + context.Read(bonus).Single();
                context.Emit($"{context.Key<OpaquePoint>().Y} {context.Window.Label} {total}");
            },
        };
        var key = new OpaquePoint(1, 2);
        var customWindows = WindowingSpec.Custom((_, _) => [new TimeWindow(0, 10, "mine")]);
        var totals = Pipeline.CreateAt(((key, 5L), 3), ((key, 6L), 4)).WindowInto(customWindows).ParDo("Total", sumWithBonus).Collect();

        await RunAsync();

        Assert.Equal(["2 mine 111"], totals.Values);
    }

    private static void BufferUntilWindowEnd((string Key, long Value) pair, Context context)
    {
        context.Add(Bag, pair.Value);
        context.Set(Alarm, context.Window.End - 1);
    }
}
