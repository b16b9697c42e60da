namespace JobServer.Planning.Tests;

public class PropertyTests
{
    [Fact]
    public void Every_DoFn_of_a_random_graph_gets_each_element_as_often_as_the_graph_says() => Assert.All(Enumerable.Range(0, 300), seed =>
    {
        var graph = new RandomGraph(seed);

        var plan = graph.Sketch.Plan(new PlannerLimits { MaxFlattenWiring = seed % 2 == 0 ? 4 : 256 });

        Assert.Equal(graph.Expected, graph.Simulate(plan));
    });

    [Fact]
    public void A_damaged_graph_is_refused_or_plans_soundly() => Fuzz([.. Enumerable.Range(0, 60).Select(seed =>
    {
        var sketch = new RandomGraph(seed).Sketch;
        sketch.ParDo("Use", seed % 3 == 0 ? TestStreamTests.Stream(sketch, "varint", "varint", TestStreamTests.Add("", "01")) : sketch.Impulse());
        return sketch.Pipeline;
    })]);

    [SkippableFact]
    public void A_damaged_Go_or_Java_graph_is_refused_or_plans_soundly() =>
        Fuzz([.. SdkGraphTests.Recorded().Values.Where(pipeline => pipeline.Components.Transforms.Count < 120)]);

    private static void Fuzz(Pipeline[] originals)
    {
        const int Rounds = 1000;
        var refused = 0;
        Assert.All(Enumerable.Range(0, Rounds), seed =>
        {
            var pipeline = new Mutator(new Random(seed)).Mutate(originals[seed % originals.Length]);
            try
            {
                var plan = Planner.Plan(pipeline);
                PlanChecker.Check(plan);
                Assert.Contains("plan of", PlanPrinter.Print(plan), StringComparison.Ordinal);
            }
            catch (PipelineRefusedException refusal)
            {
                Assert.All(refusal.Problems, problem => Assert.Matches("^(Transform '|The pipeline )", problem));
                refused++;
            }
        });

        // Both outcomes must be common, or the damage tests little.
        Assert.InRange(refused, Rounds / 10, Rounds * 9 / 10);
    }
}
