using CsCheck;

namespace JobServer.Tests.EndToEnd.RandomPipelines;

[Collection(nameof(OnEmbedded))]
public sealed class RandomPipelinesOnEmbedded(EmbeddedServer server) : RandomPipelineTests(server, stories: 20);

[Collection(nameof(OnSpark))]
public sealed class RandomPipelinesOnSpark(SparkServer server) : RandomPipelineTests(server, stories: 1);

/// <summary>Runs random pipelines as a stream and as a batch, and compares each with the model. A failure prints its story and its seed.</summary>
public abstract class RandomPipelineTests(SharedServer server, int stories) : EngineTests(server)
{
    [SkippableTheory]
    [InlineData(ReshuffleKind.None, false)]
    [InlineData(ReshuffleKind.Arbitrary, false)]
    [InlineData(ReshuffleKind.ByKey, false)]
    [InlineData(ReshuffleKind.Arbitrary, true)]
    [InlineData(ReshuffleKind.ByKey, true)]
    public async Task A_random_pipeline_gives_what_the_model_says(ReshuffleKind reshuffle, bool handOff)
    {
        // Asked for here, because CsCheck would take a skip for a failure.
        var client = Client;

        // The runner hands work off only after it has run for up to a second.
        var iterations = handOff ? Math.Max(1, stories / 5) : stories;
        await Story.Any.SampleAsync(
            async story =>
            {
                await CheckAsync(client, story, streaming: true, reshuffle, handOff);
                await CheckAsync(client, story, streaming: false, reshuffle, handOff);
            },
            iter: iterations,
            threads: 1,
            print: story => story.ToString());
    }

    private static async Task CheckAsync(Testing.Sdk.JobClient client, Story story, bool streaming, ReshuffleKind reshuffle, bool handOff)
    {
        var model = new StoryModel(story, streaming);
        var run = new StoryPipeline(story, streaming, reshuffle, handOff);

        var job = await client.RunAsync(run.Pipeline);

        Assert.Equal(model.Sums(), run.FinalSums());
        Assert.Equal(model.SideInputReads(), run.SideInputReads.Sorted);
        Assert.Equal(0, await job.CounterAsync("droppedTimers"));
        var dropped = await job.CounterAsync("droppedDueToLateness");
        if (story.Combine && story.TimerOffset is null)
        {
            // A lifted combine drops accumulators, each of which stands for one element or more.
            Assert.InRange(dropped, Math.Min(1, model.Dropped), model.Dropped);
        }
        else
        {
            Assert.Equal(model.Dropped, dropped);
        }

        if (reshuffle == ReshuffleKind.ByKey)
        {
            var bundlesOfKeys = run.Bundles.GroupBy(seen => model.KeyAndArrival(seen.Bit), seen => seen.Bundle);
            Assert.All(bundlesOfKeys, bundles => Assert.Single(bundles.Distinct()));
        }
    }
}
