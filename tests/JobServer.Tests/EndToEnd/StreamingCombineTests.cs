using JobServer.Protocol.Pipelines;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class StreamingCombinesOnEmbedded(EmbeddedServer server) : StreamingCombineTests(server);

[Collection(nameof(OnSpark))]
public sealed class StreamingCombinesOnSpark(SparkServer server) : StreamingCombineTests(server);

/// <summary>Combines in a stream, whose windows hold accumulators that the SDK makes and merges as the rounds go by.</summary>
public abstract class StreamingCombineTests(SharedServer server) : EngineTests(server)
{
    private int _adds;
    private int _merges;

    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "streaming_combines", MemberType = typeof(PythonSdk))]
    public Task In_Python(string test) => PythonSdk.RunAsync(Server, "streaming_combines", test);

    [SkippableFact]
    public async Task Empty_panes_give_the_value_of_no_input_although_the_CombineFn_cannot_merge_no_accumulators()
    {
        var events = Pipeline.TestStream<(string, long)>(stream => stream.Add(At(1)).Add(At(2)).Watermark(10).Add(At(4)).End());
        var windowing = WindowingSpec.Fixed(10) with
        {
            Trigger = TriggerSpecs.Watermark(early: TriggerSpecs.Count(2), late: TriggerSpecs.Count(1)),
            AllowedLateness = 20,
            EmitEmptyClosingPane = true,
        };
        var sums = Sum(events.WindowInto(windowing));

        await RunAsync();

        Assert.Equal(["3 (0 Early)", "0 (1 OnTime)", "4 (2 Late)", "0 (3 Late last)"], sums.InPanes());
    }

    [SkippableTheory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task Windows_that_merge_merge_their_accumulators_and_keep_their_earliest_timestamp(bool custom)
    {
        var events = Pipeline.TestStream<(string, long)>(stream => stream.Add(At(2), At(16)).Add(At(1), At(17)).Add(At(9)).End());
        var sessions = custom ? WindowingSpec.Custom((time, _) => [new TimeWindow(time, time + 10)], MergeAll) : WindowingSpec.Sessions(10);
        var sums = Sum(events.WindowInto(sessions with { OutputTime = OutputTime.Types.Enum.EarliestInPane }));

        await RunAsync();

        Assert.Equal(["[1, 27) 45"], sums.InWindows());
        Assert.Equal(1, sums.Elements.Single().Timestamp);
        Assert.Equal(5, _adds);
    }

    [SkippableFact]
    public async Task A_running_total_adds_each_element_once_and_merges_twice_in_a_round()
    {
        const int Rounds = 8;
        var events = OneElementInEachRound(Rounds);
        var onEach = WindowingSpec.Global with { Trigger = TriggerSpecs.Always, Accumulating = true, EmitEmptyOnTimePane = false };
        var sums = Sum(events.WindowInto(onEach));

        await RunAsync();

        Assert.Equal([1, 3, 6, 10, 15, 21, 28, 36], sums.Sorted);
        Assert.Equal((Rounds, 2 * (Rounds - 1)), (_adds, _merges));
    }

    [SkippableFact]
    public async Task Accumulators_that_need_several_requests_are_each_merged_once()
    {
        // Seven sessions that each have an accumulator of 1.5 MB become one session, a round before it fires.
        const int Size = 1_500_000;
        var apart = Enumerable.Range(0, 7).Select(index => At(index * 15)).ToArray();
        var between = Enumerable.Range(0, 6).Select(index => At((index * 15) + 7)).ToArray();
        var events = Pipeline.TestStream<(string, long)>(stream => stream.Add(apart).Add(between).End());
        var counts = events
            .WindowInto(WindowingSpec.Sessions(10) with { OutputTime = OutputTime.Types.Enum.LatestInPane })
            .CombinePerKey(new string(' ', Size), (text, _) => text + "x", Merge, text => (long)text.Length - Size)
            .Map(count => count.Value)
            .Collect();

        await RunAsync();

        Assert.Equal([13], counts.Values);

        static string Merge(string first, string second) => first + second.TrimStart();
    }

    private static ((string, long), long) At(long time) => (("k", time), time);

    private static IEnumerable<(TimeWindow Result, IEnumerable<TimeWindow> Parts)> MergeAll(IReadOnlyList<TimeWindow> windows) =>
        [(new TimeWindow(windows.Min(window => window.Start), windows.Max(window => window.End)), windows)];

    private PCollection<(string, long)> OneElementInEachRound(int rounds) => Pipeline.TestStream<(string, long)>(stream =>
    {
        for (var time = 1; time <= rounds; time++)
        {
            stream.Add(At(time));
        }

        stream.End();
    });

    private Collected<long> Sum(PCollection<(string, long)> pairs)
    {
        return pairs.CombinePerKey<string, long, long, long>(0, Add, Merge, sum => sum).Map(sum => sum.Value).Collect();

        long Add(long sum, long value)
        {
            Interlocked.Increment(ref _adds);
            return sum + value;
        }

        long Merge(long first, long second)
        {
            Interlocked.Increment(ref _merges);
            return first + second;
        }
    }
}
