using JobServer.Spark.Tests.Support;
using JobServer.Testing.Sdk;

namespace JobServer.Spark.Tests;

public sealed class LostOutputTests(Cluster cluster) : IClassFixture<Cluster>
{
    /// <summary>The seed fixes the keys that each call draws, so a task that runs again draws others. Which tasks are lost is the stand-in's choice.</summary>
    [SkippableTheory]
    [InlineData(1)]
    [InlineData(2)]
    [InlineData(3)]
    public async Task Tasks_that_run_again_with_other_keys_lose_and_double_nothing(int seed)
    {
        TestSpark.NeedStandIn();
        const long Count = 2000;
        var (random, calls) = (new Random(seed), 0);
        PCollection<long> Scatter(PCollection<long> numbers, string name, params View[] sides) => numbers.ParDo<(long, long)>(name, (number, c) =>
        {
            lock (random)
            {
                calls++;
                c.Count(name, sides is [IterableView<long> side] ? c.Read(side).Single() : 1);
                c.Emit((random.NextInt64(50), number));
            }
        }, sides).GroupByKey($"Group {name}").FlatMap(group => group.Values, $"Ungroup {name}");

        // Each job may lose nothing, so jobs follow one another until some have.
        for (var jobs = 0; jobs == 0 || calls == jobs * 3 * Count; jobs++)
        {
            Assert.True(jobs < 20, "The stand-in lost no output.");
            var pipeline = new ScriptedPipeline { Options = { ["spark_conf"] = new[] { "spark.standin.lostOutputs=8", $"spark.app.name=seed {seed}" } } };
            var one = pipeline.Create(1L).AsIterable();
            var output = Scatter(Scatter(Scatter(pipeline.Range(Count), "first"), "second", one), "third").Collect(onCommit: true);

            var job = await cluster.Client.RunAsync(pipeline);
            Assert.Equal(Enumerable.Range(0, (int)Count).Select(number => (long)number), output.Sorted);
            Assert.Equal((Count, Count, Count), (await job.CounterAsync("first"), await job.CounterAsync("second"), await job.CounterAsync("third")));
        }
    }
}
