using System.Collections.Concurrent;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class ReshufflesOnEmbedded(EmbeddedServer server) : ReshuffleTests(server);

[Collection(nameof(OnSpark))]
public sealed class ReshufflesOnSpark(SparkServer server) : ReshuffleTests(server);

/// <summary>What Beam's transforms rely on after a Reshuffle, whose expansion the runner does not run.</summary>
public abstract class ReshuffleTests(SharedServer server) : EngineTests(server)
{
    /// <summary>Java's WriteFiles gathers each window's files in this way, and BigQuery's streaming inserts each shard's rows.</summary>
    [SkippableTheory]
    [InlineData("reshuffle", 1, false, false)]
    [InlineData("redistribute_by_key", 7, false, false)]
    [InlineData("reshuffle", 7, true, false)]
    [InlineData("reshuffle", 7, false, true)]
    public async Task A_keyed_Reshuffle_gives_all_of_a_key_to_one_bundle(string kind, int keyCount, bool flatten, bool stableInput)
    {
        const int RecordCount = 3000;
        var seen = new ConcurrentQueue<(long Key, string BundleId)>();
        var gather = new DoFn<(long Key, byte[]), bool>((pair, context) => seen.Enqueue((pair.Key, context.BundleId)))
        {
            StableInput = stableInput,
        };
        var reshuffled = Pipeline.Range(RecordCount, splits: 8).Map(number => (number % keyCount, new byte[1000])).Reshuffle(kind);
        var input = flatten ? Pipeline.Flatten(reshuffled, Pipeline.Create<(long, byte[])>()) : reshuffled;
        input.ParDo("Gather", gather);

        await RunAsync();

        Assert.Equal(RecordCount, seen.Count);
        Assert.Equal(keyCount, seen.Distinct().Count());
    }

    /// <summary>Java's Reshuffle.viaRandomKey is keyed too, and is how a few file names reach many workers.</summary>
    [SkippableFact]
    public async Task A_slow_bundle_after_a_keyed_Reshuffle_hands_off_whole_keys()
    {
        var seen = new ConcurrentQueue<(long Key, string BundleId)>();
        var calls = 0;
        var pairs = Pipeline.Impulse().FlatMap(_ => Numbers.Below(200).Select(number => (Key: number % 20, Value: number)));
        pairs.Reshuffle().ParDo<bool>("Read", (pair, context) =>
        {
            if (Interlocked.Increment(ref calls) == 1)
            {
                context.WaitForSplit();
            }

            seen.Enqueue((pair.Key, context.BundleId));
        });

        await RunAsync();

        Assert.Equal(200, seen.Count);
        Assert.Equal(20, seen.Distinct().Count());
        Assert.True(seen.DistinctBy(element => element.BundleId).Count() > 1, "Nothing was handed off.");
    }

    /// <summary>The DoFn fails often enough to use up Spark's attempts at its task, so that the whole round runs again.</summary>
    [SkippableTheory]
    [InlineData("reshuffle")]
    [InlineData("group")]
    public async Task A_DoFn_after_a_streams_shuffle_sees_the_same_elements_when_its_round_is_tried_again(string shuffle)
    {
        const int Failures = 2;
        Pipeline.Options["execution_retry_delay"] = 1;
        var seenIds = new ConcurrentQueue<string>();
        var ids = Pipeline.Ticks(tick => tick < 1).Map(_ => ("k", Guid.NewGuid().ToString()));
        var onEachElement = WindowingSpec.Global with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Count(1)) };
        var shuffled = shuffle == "group"
            ? ids.WindowInto(onEachElement).GroupByKey().FlatMap(group => group.Values)
            : ids.Reshuffle().Map(pair => pair.Item2);
        shuffled.ParDo<bool>("Write", (id, _) =>
        {
            seenIds.Enqueue(id);
            if (seenIds.Count <= Failures)
            {
                throw new IOException("the sink is down");
            }
        });

        var job = await SubmitAsync();
        await job.UntilAsync(() => seenIds.Count > Failures);
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);

        Assert.Equal(Failures + 1, seenIds.Count);
        Assert.Single(seenIds.Distinct());
    }

    [SkippableFact]
    public async Task A_streams_keyed_Reshuffle_gives_all_of_a_key_to_one_bundle_and_still_uses_several()
    {
        const int KeyCount = 20;
        const int RecordCount = 3000;
        var seen = new ConcurrentQueue<(long Key, string BundleId)>();
        Pipeline.Ticks(tick => tick < 1)
            .FlatMap(_ => Numbers.Below(RecordCount).Select(number => (Key: number % KeyCount, Value: new byte[1000])))
            .Reshuffle()
            .ParDo<bool>("Gather", (pair, context) => seen.Enqueue((pair.Key, context.BundleId)));

        var job = await SubmitAsync();
        await job.UntilAsync(() => seen.Count == RecordCount);

        Assert.Equal(KeyCount, seen.Distinct().Count());
        Assert.True(seen.DistinctBy(element => element.BundleId).Count() > 1, "One bundle had every key.");
    }

    /// <summary>With checkpoints, each Reshuffle and the GroupByKey delay the elements by a round.</summary>
    [SkippableTheory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task A_chain_of_Reshuffles_changes_neither_panes_nor_what_is_late(bool checkpoints)
    {
        using var folder = new TempFolder();
        if (checkpoints)
        {
            Pipeline.Options["checkpoint_dir"] = folder.Path;
        }

        var input = Pipeline.TestStream<long>(stream => stream.Add((1, 1)).Add((2, 2)).Watermark(10).Add((3, 3), (14, 14)).End());
        var panes = input.Reshuffle().Map(number => ("k", number)).Reshuffle().Map(pair => pair)
            .WindowInto(WindowingSpec.Fixed(10) with { Trigger = TriggerSpecs.Watermark(early: TriggerSpecs.Count(1)) })
            .GroupByKey()
            .Map(group => string.Join(' ', group.Values))
            .Collect();

        var job = await RunAsync();

        Assert.Equal(["", "", "1", "14", "2"], panes.Sorted);
        Assert.Equal(1, await job.CounterAsync("droppedDueToLateness"));
    }

    /// <summary>BigQuery's loads name their jobs by the pane's index, after a Reshuffle.</summary>
    [SkippableTheory]
    [InlineData("redistribute_by_key")]
    [InlineData("redistribute_arbitrarily")]
    public async Task A_Reshuffle_keeps_timestamp_window_and_pane_and_neither_waits_nor_drops(string kind)
    {
        // The first element is on time, the second is late, and the third comes after its window has expired.
        var input = Pipeline.TestStream<(string, long)>(stream => stream
            .Add((("k", 1), 1))
            .Watermark(10)
            .Add((("k", 2), 2))
            .Watermark(99)
            .Add((("k", 3), 3))
            .End());
        var trigger = TriggerSpecs.Watermark(early: TriggerSpecs.Count(1), late: TriggerSpecs.Count(1));
        var events = input.WindowInto(WindowingSpec.Fixed(10) with { Trigger = trigger, AllowedLateness = 5 });
        var sums = events.SumPerKey().Map(sum => (sum.Key, sum.Value));
        var sumsBefore = sums.Collect();
        var sumsAfter = sums.Reshuffle(kind).Collect();
        var eventsAfter = events.Reshuffle(kind).Collect();

        await RunAsync();

        Assert.Equal(3, sumsBefore.Elements.Count);
        Assert.Equal(sumsBefore.Elements, sumsAfter.Elements);
        Assert.Equal([("k", 1), ("k", 2), ("k", 3)], eventsAfter.Values);
    }
}
