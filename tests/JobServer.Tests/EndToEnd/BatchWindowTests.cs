using JobServer.Model;
using JobServer.Testing.Sdk;
using OutputTime = JobServer.Protocol.Pipelines.OutputTime.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class BatchWindowsOnEmbedded(EmbeddedServer server) : BatchWindowTests(server);

[Collection(nameof(OnSpark))]
public sealed class BatchWindowsOnSpark(SparkServer server) : BatchWindowTests(server);

/// <summary>Windows and timestamps in a batch job. Each argument of CreateAt is a value and its timestamp.</summary>
public abstract class BatchWindowTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [InlineData("reshuffle")]
    [InlineData("redistribute_by_key")]
    [InlineData("redistribute_arbitrarily")]
    public async Task A_reshuffle_keeps_timestamps_windows_and_panes(string kind)
    {
        var events = Pipeline.CreateAt((("a", 1L), 5), (("b", 2L), 15)).WindowInto(WindowingSpec.Fixed(10));
        var sums = events.SumPerKey().Map(sum => (sum.Key, sum.Value));
        var reshuffled = sums.Reshuffle(kind).Collect();

        await RunAsync();

        Assert.Equal(
            [
                new(("a", 1), 9, new TimeWindow(0, 10), Pane.OnTimeAndOnly),
                new(("b", 2), 19, new TimeWindow(10, 20), Pane.OnTimeAndOnly),
            ],
            reshuffled.Elements.OrderBy(element => element.Timestamp));
    }

    [SkippableFact]
    public async Task Groups_in_fixed_sliding_and_session_windows()
    {
        var events = Pipeline.CreateAt((("k", 1L), -1), (("k", 2L), 3), (("k", 3L), 12));
        var fixedGroups = events.WindowInto(WindowingSpec.Fixed(10)).CollectGroups();
        var slidingGroups = events.WindowInto(WindowingSpec.Sliding(20, 10)).CollectGroups();
        var sessionGroups = events.WindowInto(WindowingSpec.Sessions(5)).CollectGroups();
        var sessionSums = events.WindowInto(WindowingSpec.Sessions(5)).SumPerKey().Collect();

        await RunAsync();

        Assert.Equal(["[-10, 0) k: 1", "[0, 10) k: 2", "[10, 20) k: 3"], fixedGroups.InWindows());
        Assert.Equal(["[-10, 10) k: 1 2", "[-20, 0) k: 1", "[0, 20) k: 2 3", "[10, 30) k: 3"], slidingGroups.InWindows());
        Assert.Equal(["[-1, 8) k: 1 2", "[12, 17) k: 3"], sessionGroups.InWindows());
        Assert.Equal(["[-1, 8) (k, 3)", "[12, 17) (k, 3)"], sessionSums.InWindows());
    }

    [SkippableFact]
    public async Task The_SDK_assigns_and_merges_custom_windows()
    {
        var events = Pipeline.CreateAt((("k", 1L), 1), (("k", 2L), 2), (("k", 5L), 5), (("j", 4L), 4), (("k", 5L), 5));
        var unmerged = events.WindowInto(WindowingSpec.Custom(AssignLabelledByParity)).CollectGroups();
        var merged = events.WindowInto(WindowingSpec.Custom(AssignLabelledByParity, MergeSameLabel)).CollectGroups();

        await RunAsync();

        Assert.Equal(["[1, 2) k: 1", "[2, 3) k: 2", "[4, 5) j: 4", "[5, 6) k: 5 5"], unmerged.InWindows());
        Assert.Equal(["[1, 6) k: 1 5 5", "[2, 3) k: 2", "[4, 5) j: 4"], merged.InWindows());
        Assert.Equal("odd", merged.Elements.Single(element => element.Window.Start == 1).Window.Label);
    }

    [SkippableTheory]
    [InlineData(OutputTime.EarliestInPane, 2)]
    [InlineData(OutputTime.LatestInPane, 7)]
    [InlineData(OutputTime.EndOfWindow, 9)]
    public async Task A_group_has_the_timestamp_that_its_combiner_chooses(OutputTime timestampCombiner, long expected)
    {
        var windowing = WindowingSpec.Fixed(10) with { OutputTime = timestampCombiner };
        var events = Pipeline.CreateAt((("k", 1L), 4), (("k", 1L), 2), (("k", 1L), 7)).WindowInto(windowing);
        var groups = events.CollectGroups();
        var sums = events.SumPerKey().Collect();

        await RunAsync();

        var window = new TimeWindow(0, 10);
        Assert.Equal([new("k: 1 1 1", expected, window, Pane.OnTimeAndOnly)], groups.Elements);
        Assert.Equal([new(("k", 3), expected, window, Pane.OnTimeAndOnly)], sums.Elements);
    }

    [SkippableFact]
    public async Task Side_inputs_are_read_by_window_and_by_key()
    {
        var prices = Pipeline
            .CreateAt((("tea", 1L), 0), (("tea", 2L), 5), (("jam", 3L), 9), (("tea", 4L), 10))
            .WindowInto(WindowingSpec.Fixed(10));
        var pricesByName = prices.AsMultimap();
        var allPrices = prices.Map(price => price.Item2).AsIterable();
        var currency = Pipeline.Create("€").AsIterable();
        var names = Pipeline.CreateAt(("tea", 1), ("jam", 11), ("tea", 25)).WindowInto(WindowingSpec.Fixed(5));
        var descriptions = names.ParDo<string>("Look", Describe, pricesByName, allPrices, currency).Collect();

        await RunAsync();

        Assert.Equal(["[0, 5) tea 3€ of 6 jam+tea", "[10, 15) jam 0€ of 4 tea", "[25, 30) tea 0€ of 0 "], descriptions.InWindows());

        void Describe(string name, Context<string> context)
        {
            var price = context.Read(pricesByName, name).Sum();
            var symbol = context.Read(currency).Single();
            var total = context.Read(allPrices).Sum();
            var keys = string.Join('+', context.Keys(pricesByName).Order());
            context.Emit($"{name} {price}{symbol} of {total} {keys}");
        }
    }

    [SkippableFact]
    public async Task A_side_input_may_be_in_custom_windows_and_derive_from_the_main_input()
    {
        var numbers = Pipeline.CreateAt((1L, 1), (2L, 2), (30L, 13)).WindowInto(WindowingSpec.Custom(AssignToDecade));
        var all = numbers.AsIterable();
        var shares = numbers
            .ParDo<string>("Share", (number, context) => context.Emit($"{number}/{context.Read(all).Sum()}"), all)
            .Collect();

        await RunAsync();

        Assert.Equal(["1/3", "2/3", "30/30"], shares.Sorted);
    }

    private static TimeWindow[] AssignLabelledByParity(long time, object? value) => [new(time, time + 1, time % 2 == 0 ? "even" : "odd")];

    private static TimeWindow[] AssignToDecade(long time, object? value)
    {
        var start = time / 10 * 10;
        return [new(start, start + 10, "decade")];
    }

    private static IEnumerable<(TimeWindow Result, IEnumerable<TimeWindow> Parts)> MergeSameLabel(IReadOnlyList<TimeWindow> windows)
    {
        foreach (var parts in windows.GroupBy(window => window.Label))
        {
            if (parts.Count() > 1)
            {
                var span = new TimeWindow(parts.Min(window => window.Start), parts.Max(window => window.End), parts.Key);
                yield return (span, parts);
            }
        }
    }
}
