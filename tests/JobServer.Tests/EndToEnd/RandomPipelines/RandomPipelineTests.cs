using CsCheck;
using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd.RandomPipelines;

[Collection(nameof(OnEmbedded))]
public sealed class RandomPipelinesOnEmbedded(EmbeddedServer server) : RandomPipelineTests(server, caseCount: 20);

[Collection(nameof(OnSpark))]
public sealed class RandomPipelinesOnSpark(SparkServer server) : RandomPipelineTests(server, caseCount: 1);

/// <summary>
/// Runs each <see cref="WindowingCase"/> as a stream and as a batch, and compares the results with <see cref="WindowingOracle"/>.
/// A failure prints its case and its seed.
/// </summary>
public abstract class RandomPipelineTests(SharedServer server, int caseCount) : EngineTests(server)
{
    [SkippableTheory]
    [InlineData(ReshuffleKind.None, false)]
    [InlineData(ReshuffleKind.Arbitrary, false)]
    [InlineData(ReshuffleKind.ByKey, false)]
    [InlineData(ReshuffleKind.Arbitrary, true)]
    [InlineData(ReshuffleKind.ByKey, true)]
    public async Task A_random_pipeline_gives_what_the_model_says(ReshuffleKind reshuffle, bool handOff)
    {
        // Getting the client may skip the test. That must happen outside CsCheck, which would take it for a failure.
        var client = Client;

        // The runner hands work off only after it has run for up to a second, so those cases are slow.
        var iterations = handOff ? Math.Max(1, caseCount / 5) : caseCount;

        await WindowingCase.Any.SampleAsync(
            async testCase =>
            {
                await RunAndCompareAsync(client, testCase, streaming: true, reshuffle, handOff);
                await RunAndCompareAsync(client, testCase, streaming: false, reshuffle, handOff);
            },
            iter: iterations,
            threads: 1,
            print: testCase => testCase.ToString());
    }

    private static async Task RunAndCompareAsync(
        JobClient client,
        WindowingCase testCase,
        bool streaming,
        ReshuffleKind reshuffle,
        bool handOff)
    {
        var expected = new WindowingOracle(testCase, streaming);
        var actual = new WindowingCasePipeline(testCase, streaming, reshuffle, handOff);

        var job = await client.RunAsync(actual.Pipeline);

        Assert.Equal(expected.FinalSums(), actual.FinalSums());
        Assert.Equal(expected.SideInputReads(), actual.SideInputReads.Sorted);
        Assert.Equal(0, await job.CounterAsync("droppedTimers"));

        var dropped = await job.CounterAsync("droppedDueToLateness");
        if (testCase.Combine && testCase.TimerOffset is null)
        {
            // A lifted combiner drops accumulators, each of which stands for one element or more.
            Assert.InRange(dropped, Math.Min(1, expected.DroppedCount), expected.DroppedCount);
        }
        else
        {
            Assert.Equal(expected.DroppedCount, dropped);
        }

        if (reshuffle == ReshuffleKind.ByKey)
        {
            var bundlesByKey = actual.BundlesAfterReshuffle.GroupBy(seen => expected.KeyAndArrivalOf(seen.Bit), seen => seen.BundleId);
            Assert.All(bundlesByKey, bundleIds => Assert.Single(bundleIds.Distinct()));
        }
    }
}
