using System.Collections.Concurrent;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class SideInputsOnEmbedded(EmbeddedServer server) : SideInputTests(server);

[Collection(nameof(OnSpark))]
public sealed class SideInputsOnSpark(SparkServer server) : SideInputTests(server);

/// <summary>An element must never read a side input window that is incomplete, or that has lost data.</summary>
public abstract class SideInputTests(SharedServer server) : EngineTests(server)
{
    private const long Minute = 60_000;

    /// <summary>On Spark, stable input makes a batch take two rounds, and the side input comes in the second.</summary>
    [SkippableFact]
    public async Task A_batch_waits_for_a_side_window_that_ends_after_the_main_one()
    {
        var hourly = Pipeline.CreateAt((7L, 30 * Minute))
            .WindowInto(WindowingSpec.Fixed(60 * Minute))
            .ParDo("Stable", Library.Identity<long>() with { StableInput = true })
            .AsIterable();
        var groups = Pipeline.CreateAt((("k", 1L), 0)).WindowInto(WindowingSpec.Fixed(Minute)).GroupByKey();
        var reads = groups.ParDo<long>("Read", (_, context) => context.Emit(context.Read(hourly).Sum()), hourly).Collect();

        await RunAsync();

        Assert.Equal([7], reads.Values);
    }

    [SkippableFact]
    public async Task An_element_whose_side_window_has_been_freed_is_dropped_and_counted()
    {
        var input = Pipeline.TestStream<long>(stream => stream
            .Add((1, 1))
            .Watermark(10)
            .Add((2, 2))
            .Watermark(50)
            .Add((55, 55))
            .Watermark(60)
            .Add((3, 3))
            .End());
        var events = input.WindowInto(WindowingSpec.Fixed(10));
        var sums = events.Map(number => ("k", number)).SumPerKey().AsIterable();
        var reads = events.ParDo<string>("Read", ReadSum, sums).Collect();

        var job = await RunAsync();

        // The sum drops 2 and 3. The first window is freed when the next has its pane, so the reader drops only 3.
        Assert.Equal(["1 reads 1", "2 reads 1", "55 reads 55"], reads.Sorted);
        Assert.Equal(3, await job.CounterAsync("droppedDueToLateness"));

        void ReadSum(long number, Context<string> context) => context.Emit($"{number} reads {context.Read(sums).Sum(sum => sum.Value)}");
    }

    /// <summary>With one key group, one task has every key. With many, some keys are in a task that pushes nothing back.</summary>
    [SkippableTheory]
    [InlineData(1)]
    [InlineData(16)]
    public async Task A_window_does_not_open_again_while_another_key_waits_for_its_side_input(int keyGroups)
    {
        Pipeline.Options["key_groups"] = keyGroups;
        var keys = Numbers.Below(20).Select(number => $"key {number}").ToList();

        // Only the window [10, 20) of the side input has a pane before the end, so the element at 5 is pushed back until then.
        var side = Pipeline.TestStream<long>(stream => stream.Add((1, 15)).Watermark(1).Watermark(2).Watermark(3).Watermark(4).End())
            .WindowInto(WindowingSpec.Fixed(10) with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Count(1)) })
            .AsIterable();
        var main = Pipeline.TestStream<(string, long)>(stream => stream
            .Add([(("waiting", 5), 5), .. keys.Select(key => ((key, 15L), 15L))])
            .Watermark(30)
            .Add([.. keys.Select(key => ((key, 16L), 16L))])
            .End());
        var buffer = new BagCell<long>("buffer");
        var windowEnd = new TimerSpec("end");
        var bufferUntilEnd = new DoFn<(string Key, long Value), string>((pair, context) =>
        {
            context.Add(buffer, pair.Value);
            context.Set(windowEnd, context.Window.End - 1);
        })
        {
            State = [buffer],
            Timers = [windowEnd],
            Sides = [side],
            OnTimer = context => context.Emit($"{context.Key<string>()}: {string.Join(' ', context.Read(buffer))}"),
        };
        var flushes = main.WindowInto(WindowingSpec.Fixed(10)).ParDo("Buffer", bufferUntilEnd).Collect();

        var job = await RunAsync();

        Assert.Equal(keys.Select(key => $"{key}: 15").Append("waiting: 5").Order(), flushes.Values.Order());
        Assert.Equal(keys.Count, await job.CounterAsync("droppedDueToLateness"));
    }

    /// <summary>There are enough rounds for the files of the waiting elements to be merged twice.</summary>
    [SkippableFact]
    public async Task A_stateful_DoFn_gets_elements_that_waited_for_many_rounds_in_order_and_before_its_timers()
    {
        const int Rounds = 20;
        const int KeyCount = 3;
        var input = Pipeline.TestStream<(long, long)>(stream =>
        {
            foreach (var round in Numbers.Below(Rounds))
            {
                stream.Add([.. Numbers.Below(KeyCount).Select(key => ((key, round), round))]);
            }

            stream.End();
        });
        var events = input.WindowInto(WindowingSpec.Fixed(Minute));
        var calls = new ConcurrentQueue<(long Key, string Call)>();
        var early = new TimerSpec("early");
        var record = new DoFn<(long Key, long Value), bool>((pair, context) =>
        {
            calls.Enqueue((pair.Key, $"{pair.Value}"));
            context.Set(early, Rounds);
        })
        {
            Timers = [early],
            Sides = [events.AsIterable()],
            OnTimer = context => calls.Enqueue((context.Key<long>(), "timer")),
        };
        events.ParDo("Record", record);

        await RunAsync();

        var expected = Numbers.Below(Rounds).Select(round => $"{round}").Append("timer");
        var callsByKey = calls.ToLookup(call => call.Key, call => call.Call);
        Assert.All(Numbers.Below(KeyCount), key => Assert.Equal(expected, callsByKey[key]));
    }

    [SkippableFact]
    public async Task A_pane_of_one_key_leaves_the_other_keys_in_an_accumulating_side_input()
    {
        // Every key gets a 1. Later the first key also gets a 10, and that element reads the side input.
        const int KeyCount = 3000;
        const long Update = 10;
        var ones = Numbers.Below(KeyCount).Select(key => ((LongKey(key), 1L), 0L)).ToArray();
        var events = Pipeline.TestStream<(string, long)>(stream => stream.Add(ones).Add(((LongKey(0), Update), 0)).End());
        var onEachElement = WindowingSpec.Global with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Count(1)), Accumulating = true };
        var sums = events.WindowInto(onEachElement).SumPerKey().AsIterable();
        var reads = events.ParDo<(long, long)>("Read", CountAndSumAfterUpdate, sums).Collect();

        await RunAsync();

        Assert.Equal([(KeyCount, KeyCount + Update)], reads.Values);

        static string LongKey(long key) => $"{key}".PadLeft(500);

        void CountAndSumAfterUpdate((string Key, long Value) pair, Context<(long, long)> context)
        {
            if (pair.Value == Update)
            {
                context.Emit((context.Read(sums).Count(), context.Read(sums).Sum(sum => sum.Value)));
            }
        }
    }
}
