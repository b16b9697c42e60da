using CsCheck;
using JobServer.Testing;

namespace JobServer.Planning.Tests;

public class PropertyTests
{
    [Fact]
    public void Every_DoFn_of_a_random_graph_gets_each_element_as_often_as_the_graph_says() =>
        Gen.Select(GraphRecipe.Any, Property.Pick(256, 4)).Holds(300, sample =>
        {
            var (recipe, wiring) = sample;
            var graph = new RandomGraph(recipe);

            var plan = graph.Sketch.Plan(new PlannerLimits { MaxFlattenWiring = wiring });

            Assert.Equal(graph.Expected, graph.Simulate(plan));
        });

    [Fact]
    public void A_damaged_graph_is_refused_or_plans_soundly() =>
        Fuzz(Gen.Select(GraphRecipe.Any, Property.Pick(false, false, true)), sample =>
        {
            var (recipe, hasTestStream) = sample;
            var sketch = new RandomGraph(recipe).Sketch;
            var source = hasTestStream
                ? TestStreamTests.Stream(sketch, "varint", "varint", TestStreamTests.Add("", "01"))
                : sketch.Impulse();
            sketch.ParDo("Use", source);
            return sketch.Pipeline;
        });

    [SkippableFact]
    public void A_damaged_Go_or_Java_graph_is_refused_or_plans_soundly()
    {
        var recorded = SdkGraphTests.Recorded();
        var small = recorded.Keys.Where(name => recorded[name].Components.Transforms.Count < 120).Order(StringComparer.Ordinal);
        Fuzz(Property.Pick([.. small]), name => recorded[name]);
    }

    private static void Fuzz<T>(Gen<T> originals, Func<T, Pipeline> build)
    {
        const int Cases = 1000;
        var refused = 0;
        Gen.Select(originals, Mutation.Any.Array[1, 3]).Holds(Cases, sample =>
        {
            var (original, mutations) = sample;
            var pipeline = new Mutator().Mutate(build(original), mutations);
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
        Assert.InRange(refused, Cases / 10, Cases * 9 / 10);
    }
}
