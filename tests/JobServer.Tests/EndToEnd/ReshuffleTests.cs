using System.Collections.Concurrent;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class ReshufflesOnEmbedded(EmbeddedServer server) : ReshuffleTests(server);

[Collection(nameof(OnSpark))]
public sealed class ReshufflesOnSpark(SparkServer server) : ReshuffleTests(server);

/// <summary>What Beam's transforms rely on after a Reshuffle, whose expansion the runner does not run.</summary>
public abstract class ReshuffleTests(SharedServer server) : EngineTests(server)
{
    private const int Records = 3000;

    /// <summary>Java's WriteFiles gathers each window's files in this way, and BigQuery's streaming inserts each shard's rows.</summary>
    [SkippableTheory]
    [InlineData("reshuffle", 1, false, false)]
    [InlineData("redistribute_by_key", 7, false, false)]
    [InlineData("reshuffle", 7, true, false)]
    [InlineData("reshuffle", 7, false, true)]
    public async Task A_keyed_Reshuffle_gives_all_of_a_key_to_one_bundle(string kind, int keys, bool flatten, bool stableInput)
    {
        var seen = new ConcurrentQueue<(long Key, string Bundle)>();
        var reshuffled = Pipeline.Range(Records, splits: 8).Map(number => (number % keys, new byte[1000])).Reshuffle(kind);
        var input = flatten ? Pipeline.Flatten(reshuffled, Pipeline.Create<(long, byte[])>()) : reshuffled;
        input.ParDo("Gather", new DoFn<(long, byte[]), bool>((pair, c) => seen.Enqueue((pair.Item1, c.BundleId)))
        {
            StableInput = stableInput,
        });

        await RunAsync();

        Assert.Equal(Records, seen.Count);
        Assert.Equal(keys, seen.Distinct().Count());
    }

    /// <summary>Java's Reshuffle.viaRandomKey is keyed too, and is how a few file names reach many workers.</summary>
    [SkippableFact]
    public async Task A_slow_bundle_after_a_keyed_Reshuffle_hands_off_whole_keys()
    {
        var seen = new ConcurrentQueue<(long Key, string Bundle)>();
        var calls = 0;
        Pipeline.Impulse().FlatMap(_ => Shorthands.Numbers(200).Select(number => (number % 20, number)))
            .Reshuffle()
            .ParDo<bool>("Read", (pair, c) =>
            {
                if (Interlocked.Increment(ref calls) == 1)
                {
                    c.WaitForSplit();
                }

                seen.Enqueue((pair.Item1, c.BundleId));
            });

        await RunAsync();

        Assert.Equal(200, seen.Count);
        Assert.Equal(20, seen.Distinct().Count());
        Assert.True(seen.DistinctBy(each => each.Bundle).Count() > 1, "Nothing was handed off.");
    }

    /// <summary>BigQuery's loads name their jobs by the pane's index, after a Reshuffle.</summary>
    [SkippableTheory]
    [InlineData("redistribute_by_key")]
    [InlineData("redistribute_arbitrarily")]
    public async Task A_Reshuffle_keeps_timestamp_window_and_pane_and_neither_waits_nor_drops(string kind)
    {
        var early = Windowing.Fixed(10) with { Trigger = Triggers.Watermark(Triggers.Count(1), Triggers.Count(1)), AllowedLateness = 5 };
        var events = Pipeline
            .TestStream<(string, long)>(script => script.Add((("k", 1), 1)).Watermark(10).Add((("k", 2), 2)).Watermark(99).Add((("k", 3), 3)).End())
            .WindowInto(early);
        var sums = events.SumPerKey().Map(sum => (sum.Key, sum.Value));
        var before = sums.Collect();
        var after = sums.Reshuffle(kind).Collect();
        var tooLateToGroup = events.Reshuffle(kind).Collect();

        await RunAsync();

        Assert.Equal(3, before.Elements.Count);
        Assert.Equal(before.Elements, after.Elements);
        Assert.Equal([("k", 1), ("k", 2), ("k", 3)], tooLateToGroup.Values);
    }
}
