using JobServer.Model;
using JobServer.Testing.Sdk;
using OutputTime = JobServer.Protocol.Pipelines.OutputTime.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class BatchOnEmbedded(EmbeddedServer server) : BatchTests(server);

[Collection(nameof(OnSpark))]
public sealed class BatchOnSpark(SparkServer server) : BatchTests(server);

public abstract class BatchTests(SharedServer server) : EngineTests(server)
{
    [SkippableFact]
    public async Task Counts_words()
    {
        var counts = Pipeline.Create("to be or", "not to be").FlatMap(line => line.Split(' ')).Map(word => (word, 1L)).SumPerKey().Collect();
        await RunAsync();
        Assert.Equal([("be", 2), ("not", 1), ("or", 1), ("to", 2)], counts.Sorted);
    }

    [SkippableFact]
    public async Task An_impulse_is_one_empty_element_at_the_beginning_of_time()
    {
        var impulse = Pipeline.Impulse().Map(bytes => (long)bytes.Length).Collect();
        await RunAsync();
        Assert.Equal([new(0, EventTime.Min, TimeWindow.Global, Pane.NoFiring)], impulse.Elements);
    }

    [SkippableFact]
    public async Task Each_output_of_a_ParDo_goes_its_own_way()
    {
        var (odd, unused) = (new Tag<(string, long)>("odd"), new Tag<bool>("unused"));
        var even = Pipeline.Range(6).ParDo("Sort", new DoFn<long, long>((n, c) =>
        {
            c.Emit(unused, true);
            if (n % 2 == 0)
            {
                c.Emit(n);
            }
            else
            {
                c.Emit(odd, ("odd", n));
            }
        })
        { Outputs = [odd, unused] });
        var (evens, odds) = (even.Reshuffle().Collect(), even.Output(odd).CollectGroups());
        await RunAsync();
        Assert.Equal([0, 2, 4], evens.Sorted);
        Assert.Equal(["odd: 1 3 5"], odds.Values);
    }

    [SkippableFact]
    public async Task Groups_by_keys_whose_coder_the_runner_does_not_know()
    {
        var groups = Pipeline.Range(6).Map(n => (new Point(n % 2, 7), new Point(n, 0))).GroupByKey().Map(group => (group.Key.X, group.Values.Sum(point => point.X))).Collect();
        await RunAsync();
        Assert.Equal([(0, 6), (1, 9)], groups.Sorted);
    }

    [SkippableFact]
    public async Task A_combiner_runs_before_the_shuffle()
    {
        var merges = 0;
        var means = Pipeline.Range(10_000).Map(n => (n % 2, n))
            .CombinePerKey(
                (Sum: 0L, Count: 0L),
                (a, n) => (a.Sum + n, a.Count + 1),
                (a, b) =>
                {
                    Interlocked.Increment(ref merges);
                    return (a.Sum + b.Sum, a.Count + b.Count);
                },
                a => (double)a.Sum / a.Count)
            .Collect();
        await RunAsync();
        Assert.Equal([(0, 4999.0), (1, 5000.0)], means.Sorted);
        Assert.InRange(merges, 2, 1000);
    }

    [SkippableFact]
    public async Task Flattens_across_coders_and_repeats_and_nothing()
    {
        var plain = Pipeline.Create(("k", "a"));
        var opaque = Pipeline.Impulse().ParDo("Opaque", Library.Emit([("k", "b")]), Codecs.Opaque(typeof((string, string))));
        var groups = Pipeline.Flatten(plain, opaque, plain, Pipeline.Flatten<(string, string)>()).CollectGroups();
        var nothing = Pipeline.Flatten<long>().Collect();
        await RunAsync();
        Assert.Equal(["k: a a b"], groups.Values);
        Assert.Empty(nothing.Values);
    }

    [SkippableFact]
    public async Task A_few_slow_elements_are_handed_off_and_each_is_processed_once()
    {
        var bundles = new System.Collections.Concurrent.ConcurrentDictionary<string, bool>();
        var values = Pipeline.Create(Shorthands.Numbers(400)).Reshuffle().ParDo<long>("Slow", (number, c) =>
        {
            // Slow only until the work is shared.
            bundles[c.BundleId] = true;
            SpinWait.SpinUntil(() => bundles.Count > 1, 100);
            c.Count("elements");
            c.Emit(number);
        }).Reshuffle().Collect();
        var job = await RunAsync();
        Assert.Equal(Shorthands.Numbers(400), values.Sorted);
        Assert.Equal((true, 400), (bundles.Count > 1, await job.CounterAsync("elements")));
    }

    [SkippableTheory]
    [InlineData("", false)]
    [InlineData("2.63.0", true)]
    public async Task A_reshuffle_runs_its_expansion_only_for_an_older_compatibility_version(string version, bool expanded)
    {
        Pipeline.Options["update_compatibility_version"] = version;
        Pipeline.Options["test_mode"] = true;
        var values = Pipeline.Create(1L, 2L).Reshuffle().Collect();
        var job = await RunAsync();
        Assert.Equal([1, 2], values.Sorted);
        Assert.Equal(expanded, job.Log.Contains("Reshuffle/Identity", StringComparison.Ordinal));
    }

    [SkippableTheory]
    [InlineData("reshuffle")]
    [InlineData("redistribute_by_key")]
    [InlineData("redistribute_arbitrarily")]
    public async Task A_reshuffle_keeps_timestamps_windows_and_panes(string kind)
    {
        var sums = Pipeline.CreateAt((("a", 1L), 5), (("b", 2L), 15)).WindowInto(Windowing.Fixed(10)).SumPerKey().Map(sum => (sum.Key, sum.Value)).Reshuffle(kind).Collect();
        await RunAsync();
        Assert.Equal([new(("a", 1), 9, new(0, 10), Pane.Only), new(("b", 2), 19, new(10, 20), Pane.Only)], sums.Elements.OrderBy(each => each.Timestamp));
    }

    [SkippableFact]
    public async Task Groups_in_fixed_sliding_and_session_windows()
    {
        var events = Pipeline.CreateAt((("k", 1L), -1), (("k", 2L), 3), (("k", 3L), 12));
        var fixedOnes = events.WindowInto(Windowing.Fixed(10)).CollectGroups();
        var sliding = events.WindowInto(Windowing.Sliding(20, 10)).CollectGroups();
        var sessions = events.WindowInto(Windowing.Sessions(5)).CollectGroups();
        var sessionSums = events.WindowInto(Windowing.Sessions(5)).SumPerKey().Collect();
        await RunAsync();
        Assert.Equal(["[-10, 0) k: 1", "[0, 10) k: 2", "[10, 20) k: 3"], fixedOnes.InWindows());
        Assert.Equal(["[-10, 10) k: 1 2", "[-20, 0) k: 1", "[0, 20) k: 2 3", "[10, 30) k: 3"], sliding.InWindows());
        Assert.Equal(["[-1, 8) k: 1 2", "[12, 17) k: 3"], sessions.InWindows());
        Assert.Equal(["[-1, 8) (k, 3)", "[12, 17) (k, 3)"], sessionSums.InWindows());
    }

    [SkippableFact]
    public async Task The_SDK_assigns_and_merges_custom_windows()
    {
        static TimeWindow[] ByParity(long time, object? _) => [new(time, time + 1, time % 2 == 0 ? "even" : "odd")];
        var events = Pipeline.CreateAt((("k", 1L), 1), (("k", 2L), 2), (("k", 5L), 5), (("j", 4L), 4), (("k", 5L), 5));
        var apart = events.WindowInto(Windowing.Custom(ByParity)).CollectGroups();
        var merged = events.WindowInto(Windowing.Custom(ByParity, windows => windows.GroupBy(window => window.Label).Where(same => same.Count() > 1)
            .Select(same => (new TimeWindow(same.Min(window => window.Start), same.Max(window => window.End), same.Key), same.AsEnumerable())))).CollectGroups();
        await RunAsync();
        Assert.Equal(["[1, 2) k: 1", "[2, 3) k: 2", "[4, 5) j: 4", "[5, 6) k: 5 5"], apart.InWindows());
        Assert.Equal(["[1, 6) k: 1 5 5", "[2, 3) k: 2", "[4, 5) j: 4"], merged.InWindows());
        Assert.Equal("odd", merged.Elements.Single(each => each.Window.Start == 1).Window.Label);
    }

    [SkippableTheory]
    [InlineData(OutputTime.EarliestInPane, 2)]
    [InlineData(OutputTime.LatestInPane, 7)]
    [InlineData(OutputTime.EndOfWindow, 9)]
    public async Task A_group_has_the_timestamp_that_its_combiner_chooses(OutputTime combiner, long expected)
    {
        var events = Pipeline.CreateAt((("k", 1L), 4), (("k", 1L), 2), (("k", 1L), 7)).WindowInto(Windowing.Fixed(10) with { OutputTime = combiner });
        var (groups, sums) = (events.CollectGroups(), events.SumPerKey().Collect());
        await RunAsync();
        Assert.Equal([new("k: 1 1 1", expected, new(0, 10), Pane.Only)], groups.Elements);
        Assert.Equal([new(("k", 3), expected, new(0, 10), Pane.Only)], sums.Elements);
    }

    [SkippableFact]
    public async Task Side_inputs_are_read_by_window_and_by_key()
    {
        var prices = Pipeline.CreateAt((("tea", 1L), 0), (("tea", 2L), 5), (("jam", 3L), 9), (("tea", 4L), 10)).WindowInto(Windowing.Fixed(10));
        var (byName, all, global) = (prices.AsMultimap(), prices.Map(price => price.Item2).AsIterable(), Pipeline.Create("€").AsIterable());
        var seen = Pipeline.CreateAt(("tea", 1), ("jam", 11), ("tea", 25)).WindowInto(Windowing.Fixed(5))
            .ParDo<string>("Look", (name, c) => c.Emit($"{name} {c.Read(byName, name).Sum()}{c.Read(global).Single()} of {c.Read(all).Sum()} {string.Join('+', c.Keys(byName).Order())}"), byName, all, global)
            .Collect();
        await RunAsync();
        Assert.Equal(["[0, 5) tea 3€ of 6 jam+tea", "[10, 15) jam 0€ of 4 tea", "[25, 30) tea 0€ of 0 "], seen.InWindows());
    }

    [SkippableFact]
    public async Task A_side_input_may_be_in_custom_windows_and_derive_from_the_main_input()
    {
        var numbers = Pipeline.CreateAt((1L, 1), (2L, 2), (30L, 13)).WindowInto(Windowing.Custom((time, _) => [new(time / 10 * 10, (time / 10 * 10) + 10, "decade")]));
        var side = numbers.AsIterable();
        var shares = numbers.ParDo<string>("Share", (n, c) => c.Emit($"{n}/{c.Read(side).Sum()}"), side).Collect();
        await RunAsync();
        Assert.Equal(["1/3", "2/3", "30/30"], shares.Sorted);
    }

    [SkippableFact]
    public async Task The_parts_of_a_splittable_DoFn_are_spread_over_bundles()
    {
        var bundles = Pipeline.Range(4000, splits: 16).ParDo<(long, string)>("Where", (n, c) => c.Emit((n, c.BundleId))).Collect();
        await RunAsync();
        Assert.Equal(Shorthands.Numbers(4000), bundles.Sorted.Select(each => each.Item1));
        Assert.True(bundles.Values.DistinctBy(each => each.Item2).Count() > 1);
    }

    [SkippableFact]
    public async Task A_splittable_DoFn_that_yields_goes_on_from_its_residual_with_its_side_input()
    {
        var step = Pipeline.Create(10L).AsIterable();
        var read = Pipeline.Create(("a", 25L), ("b", 5L)).ParDo("Read", new DoFn<(string Name, long Size), (string, long)>((file, c) =>
        {
            var stop = c.Restriction.From + c.Read(step).Single();
            foreach (var offset in c.Claims(next => next < stop, resumeMillis: 1))
            {
                c.Emit((file.Name, offset));
            }
        })
        { Restriction = file => new(0, file.Size), Sides = [step] }).SumPerKey().Collect();
        await RunAsync();
        Assert.Equal([("a", 300), ("b", 10)], read.Sorted);
    }

    [SkippableFact]
    public async Task Metrics_are_summed_over_bundles_and_named_after_their_transform()
    {
        Pipeline.Range(100).ParDo<long>("Measure", (n, c) =>
        {
            c.Count("seen");
            c.Distribution("sizes", n);
            c.Gauge("level", 42);
            c.StringSet("parities", n % 2 == 0 ? "even" : "odd");
        });
        var metrics = await (await RunAsync()).MetricsAsync();
        foreach (var infos in new[] { metrics.Attempted, metrics.Committed })
        {
            var user = infos.Where(info => info.Labels.GetValueOrDefault("PTRANSFORM") == "Measure" && info.Labels.ContainsKey("NAME")).ToDictionary(info => info.Labels["NAME"]);
            Assert.Equal([100], SubmittedJob.Numbers(user["seen"]));
            Assert.Equal([100, 4950, 0, 99], SubmittedJob.Numbers(user["sizes"]));
            Assert.Equal(42, SubmittedJob.Numbers(user["level"])[1]);
            Assert.Equal(["even", "odd"], ((IEnumerable<string>)Codecs.For<IEnumerable<string>>().DecodeAll(user["parities"].Payload).Single()).Order());
        }
    }

    [SkippableFact]
    public async Task Bundles_are_finalized_before_the_job_is_done()
    {
        var committed = Pipeline.Range(100).Collect(onCommit: true);
        await RunAsync();
        Assert.Equal(Shorthands.Numbers(100), committed.Sorted);
    }

    public sealed record Point(long X, long Y);
}
