using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class SideInputsOnEmbedded(EmbeddedServer server) : SideInputTests(server);

[Collection(nameof(OnSpark))]
public sealed class SideInputsOnSpark(SparkServer server) : SideInputTests(server);

/// <summary>An element must never read a side window that is incomplete, or that has lost data.</summary>
public abstract class SideInputTests(SharedServer server) : EngineTests(server)
{
    private const long Minute = 60_000;

    /// <summary>On Spark, stable input makes a batch take two rounds, and the side input comes in the second.</summary>
    [SkippableFact]
    public async Task A_batch_waits_for_a_side_window_that_ends_after_the_main_one()
    {
        var hourly = Pipeline.CreateAt((7L, 30 * Minute))
            .WindowInto(Windowing.Fixed(60 * Minute))
            .ParDo("Stable", Library.Identity<long>() with { StableInput = true })
            .AsIterable();
        var read = Pipeline.CreateAt((("k", 1L), 0))
            .WindowInto(Windowing.Fixed(Minute))
            .GroupByKey()
            .ParDo<long>("Read", (_, c) => c.Emit(c.Read(hourly).Sum()), hourly)
            .Collect();

        await RunAsync();

        Assert.Equal([7], read.Values);
    }

    [SkippableFact]
    public async Task An_element_whose_side_window_has_been_freed_is_dropped_and_counted()
    {
        var events = Pipeline
            .TestStream<long>(script => script.Add((1, 1)).Watermark(10).Add((2, 2)).Watermark(50).Add((55, 55)).Watermark(60).Add((3, 3)).End())
            .WindowInto(Windowing.Fixed(10));
        var sums = events.Map(number => ("k", number)).SumPerKey().AsIterable();
        var read = events.ParDo<string>("Read", (number, c) => c.Emit($"{number} reads {c.Read(sums).Sum(sum => sum.Value)}"), sums).Collect();

        var job = await RunAsync();

        // The sum drops 2 and 3. The first window is freed when the next has its pane, so the reader drops only 3.
        Assert.Equal(["1 reads 1", "2 reads 1", "55 reads 55"], read.Sorted);
        Assert.Equal(3, await job.CounterAsync("droppedDueToLateness"));
    }

    [SkippableFact]
    public async Task A_pane_of_one_key_leaves_the_other_keys_in_an_accumulating_side_input()
    {
        const int keys = 3000;
        var first = Shorthands.Numbers(keys).Select(key => (($"{key}".PadLeft(500), 1L), 0L)).ToArray();
        var events = Pipeline.TestStream<(string, long)>(script => script.Add(first).Add((("0".PadLeft(500), 10), 0)).End());
        var sums = events.WindowInto(Windowing.Global with { Trigger = Triggers.Repeat(Triggers.Count(1)), Accumulating = true })
            .SumPerKey()
            .AsIterable();
        var read = events.ParDo<(long, long)>(
            "Read",
            (pair, c) =>
            {
                if (pair.Item2 == 10)
                {
                    c.Emit((c.Read(sums).Count(), c.Read(sums).Sum(sum => sum.Value)));
                }
            },
            sums).Collect();

        await RunAsync();

        Assert.Equal([(keys, keys + 10)], read.Values);
    }
}
