using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class BatchOnEmbedded(EmbeddedServer server) : BatchTests(server);

[Collection(nameof(OnSpark))]
public sealed class BatchOnSpark(SparkServer server) : BatchTests(server);

/// <summary>Beam's primitives on bounded input in the global window, and a batch job's metrics and bundle finalization.</summary>
public abstract class BatchTests(SharedServer server) : EngineTests(server)
{
    [SkippableFact]
    public async Task Counts_words()
    {
        var words = Pipeline.Create("to be or", "not to be").FlatMap(line => line.Split(' '));
        var counts = words.Map(word => (word, 1L)).SumPerKey().Collect();

        await RunAsync();

        Assert.Equal([("be", 2), ("not", 1), ("or", 1), ("to", 2)], counts.Sorted);
    }

    [SkippableFact]
    public async Task An_impulse_is_one_empty_element_at_the_beginning_of_time()
    {
        var lengths = Pipeline.Impulse().Map(bytes => (long)bytes.Length).Collect();

        await RunAsync();

        Assert.Equal([new(0, EventTime.Min, TimeWindow.Global, Pane.NoFiring)], lengths.Elements);
    }

    [SkippableFact]
    public async Task Each_output_of_a_ParDo_goes_its_own_way()
    {
        var oddTag = new Tag<(string, long)>("odd");
        var unusedTag = new Tag<bool>("unused");
        var sortByParity = new DoFn<long, long>(SortByParity) { Outputs = [oddTag, unusedTag] };
        var outputs = Pipeline.Range(6).ParDo("Sort", sortByParity);
        var evens = outputs.Reshuffle().Collect();
        var odds = outputs.Output(oddTag).CollectGroups();

        await RunAsync();

        Assert.Equal([0, 2, 4], evens.Sorted);
        Assert.Equal(["odd: 1 3 5"], odds.Values);

        void SortByParity(long number, Context<long> context)
        {
            context.Emit(unusedTag, true);
            if (number % 2 == 0)
            {
                context.Emit(number);
            }
            else
            {
                context.Emit(oddTag, ("odd", number));
            }
        }
    }

    [SkippableFact]
    public async Task Groups_by_keys_whose_coder_the_runner_does_not_know()
    {
        var pairs = Pipeline.Range(6).Map(number => (new OpaquePoint(number % 2, 7), new OpaquePoint(number, 0)));
        var sums = pairs.GroupByKey().Map(group => (group.Key.X, group.Values.Sum(point => point.X))).Collect();

        await RunAsync();

        Assert.Equal([(0, 6), (1, 9)], sums.Sorted);
    }

    [SkippableFact]
    public async Task A_combiner_runs_before_the_shuffle()
    {
        var merges = 0;
        var pairs = Pipeline.Range(10_000).Map(number => (number % 2, number));
        var means = pairs.CombinePerKey(
            (Sum: 0L, Count: 0L),
            (total, number) => (total.Sum + number, total.Count + 1),
            (first, second) =>
            {
                Interlocked.Increment(ref merges);
                return (first.Sum + second.Sum, first.Count + second.Count);
            },
            total => (double)total.Sum / total.Count);
        var collected = means.Collect();

        await RunAsync();

        // Without combiner lifting, there would be no merges or one for each element.
        Assert.Equal([(0, 4999.0), (1, 5000.0)], collected.Sorted);
        Assert.InRange(merges, 2, 1000);
    }

    [SkippableFact]
    public async Task Flattens_across_coders_and_repeats_and_nothing()
    {
        var plain = Pipeline.Create(("k", "a"));
        var opaque = Pipeline.Impulse().ParDo("Opaque", Library.Emit([("k", "b")]), Codecs.Opaque(typeof((string, string))));
        var empty = Pipeline.Flatten<(string, string)>();
        var groups = Pipeline.Flatten(plain, opaque, plain, empty).CollectGroups();
        var nothing = Pipeline.Flatten<long>().Collect();

        await RunAsync();

        Assert.Equal(["k: a a b"], groups.Values);
        Assert.Empty(nothing.Values);
    }

    [SkippableFact]
    public async Task A_few_slow_elements_are_handed_off_and_each_is_processed_once()
    {
        var bundleIds = new ConcurrentDictionary<string, bool>();
        var input = Pipeline.Create(Numbers.Below(400)).Reshuffle();
        var processed = input.ParDo<long>("Slow", (number, context) =>
        {
            // Each element is slow only until a second bundle has some of the work.
            bundleIds[context.BundleId] = true;
            SpinWait.SpinUntil(() => bundleIds.Count > 1, millisecondsTimeout: 100);
            context.Count("elements");
            context.Emit(number);
        });
        var output = processed.Reshuffle().Collect();

        var job = await RunAsync();

        Assert.Equal(Numbers.Below(400), output.Sorted);
        Assert.True(bundleIds.Count > 1, "Nothing was handed off.");
        Assert.Equal(400, await job.CounterAsync("elements"));
    }

    [SkippableTheory]
    [InlineData("", false)]
    [InlineData("2.63.0", true)]
    public async Task A_reshuffle_runs_its_expansion_only_for_an_older_compatibility_version(string version, bool expanded)
    {
        // In test mode, the job's messages include its plan.
        Pipeline.Options["test_mode"] = true;
        Pipeline.Options["update_compatibility_version"] = version;
        var output = Pipeline.Create(1L, 2L).Reshuffle().Collect();

        var job = await RunAsync();

        Assert.Equal([1, 2], output.Sorted);
        Assert.Equal(expanded, job.Log.Contains("Reshuffle/Identity", StringComparison.Ordinal));
    }

    [SkippableFact]
    public async Task The_parts_of_a_splittable_DoFn_are_spread_over_bundles()
    {
        var read = Pipeline.Range(4000, splits: 16)
            .ParDo<(long Number, string BundleId)>("Where", (number, context) => context.Emit((number, context.BundleId)))
            .Collect();

        await RunAsync();

        Assert.Equal(Numbers.Below(4000), read.Sorted.Select(element => element.Number));
        Assert.True(read.Values.DistinctBy(element => element.BundleId).Count() > 1);
    }

    [SkippableFact]
    public async Task A_splittable_DoFn_that_yields_goes_on_from_its_residual_with_its_side_input()
    {
        var offsetsPerCall = Pipeline.Create(10L).AsIterable();
        var readFile = new DoFn<(string Name, long Size), (string, long)>((file, context) =>
        {
            var stop = context.Restriction.From + context.Read(offsetsPerCall).Single();
            foreach (var offset in context.Claims(next => next < stop, resumeMillis: 1))
            {
                context.Emit((file.Name, offset));
            }
        })
        {
            Restriction = file => new(0, file.Size),
            Sides = [offsetsPerCall],
        };
        var offsetSums = Pipeline.Create(("a", 25L), ("b", 5L)).ParDo("Read", readFile).SumPerKey().Collect();

        await RunAsync();

        Assert.Equal([("a", 300), ("b", 10)], offsetSums.Sorted);
    }

    [SkippableFact]
    public async Task Metrics_are_summed_over_bundles_and_named_after_their_transform()
    {
        Pipeline.Range(100).ParDo<long>("Measure", (number, context) =>
        {
            context.Count("seen");
            context.Distribution("sizes", number);
            context.Gauge("level", 42);
            context.StringSet("parities", number % 2 == 0 ? "even" : "odd");
        });

        var job = await RunAsync();

        var metrics = await job.MetricsAsync();
        foreach (var infos in new[] { metrics.Attempted, metrics.Committed })
        {
            var byName = infos
                .Where(info => info.Labels.GetValueOrDefault("PTRANSFORM") == "Measure" && info.Labels.ContainsKey("NAME"))
                .ToDictionary(info => info.Labels["NAME"]);
            var parities = (IEnumerable<string>)Codecs.For<IEnumerable<string>>().DecodeAll(byName["parities"].Payload).Single();

            // A distribution is its count, sum, minimum and maximum. A gauge is a time and a value.
            Assert.Equal([100], SubmittedJob.Numbers(byName["seen"]));
            Assert.Equal([100, 4950, 0, 99], SubmittedJob.Numbers(byName["sizes"]));
            Assert.Equal(42, SubmittedJob.Numbers(byName["level"])[1]);
            Assert.Equal(["even", "odd"], parities.Order());
        }
    }

    [SkippableFact]
    public async Task Bundles_are_finalized_before_the_job_is_done()
    {
        var committed = Pipeline.Range(100).Collect(onCommit: true);

        await RunAsync();

        Assert.Equal(Numbers.Below(100), committed.Sorted);
    }
}
