using CsCheck;
using JobServer.Testing;

namespace JobServer.Planning.Tests;

/// <summary>What holds for random pipelines, and for pipelines with random damage.</summary>
public class PropertyTests
{
    private const int RandomGraphCases = 300;
    private const int FuzzCases = 1000;

    /// <summary>Larger recorded pipelines would make the fuzz test slow.</summary>
    private const int MaxFuzzedTransforms = 120;

    [Fact]
    public void Every_DoFn_of_a_random_graph_gets_each_element_as_often_as_the_graph_says()
    {
        // The small limit makes some Flattens get a stage of their own.
        var cases = Gen.Select(GraphRecipe.Any, Property.Pick(256, 4));

        cases.Holds(RandomGraphCases, sample =>
        {
            var (recipe, maxFlattenWiring) = sample;
            var graph = new RandomGraph(recipe);

            var plan = graph.Builder.PlanAndCheck(new PlannerLimits { MaxFlattenWiring = maxFlattenWiring });

            Assert.Equal(graph.ExpectedCounts, graph.CountsIn(plan));
        });
    }

    [Fact]
    public void A_damaged_graph_is_refused_or_plans_soundly()
    {
        var originals = Gen.Select(GraphRecipe.Any, Property.Pick(false, false, true));

        AssertDamageIsHandled(originals, sample =>
        {
            var (recipe, hasTestStream) = sample;
            var builder = new RandomGraph(recipe).Builder;
            var source = hasTestStream ? builder.TestStream("varint", "varint", SubmittedEvents.AddElement("", "01")) : builder.Impulse();
            builder.ParDo("Use", source);
            return builder.Pipeline;
        });
    }

    [SkippableFact]
    public void A_damaged_Go_or_Java_graph_is_refused_or_plans_soundly()
    {
        var recorded = SdkGraphTests.LoadRecordedPipelines();
        var names = recorded.Keys.Where(name => recorded[name].Components.Transforms.Count < MaxFuzzedTransforms);

        AssertDamageIsHandled(Property.Pick([.. names.Order(StringComparer.Ordinal)]), name => recorded[name]);
    }

    private static void AssertDamageIsHandled<T>(Gen<T> originals, Func<T, Pipeline> build)
    {
        var refusals = 0;
        var cases = Gen.Select(originals, Mutation.Any.Array[1, 3]);

        cases.Holds(FuzzCases, sample =>
        {
            var (original, mutations) = sample;
            var pipeline = PipelineMutator.Mutate(build(original), mutations);
            try
            {
                var plan = Planner.Plan(pipeline);
                PlanChecker.Check(plan);
                Assert.Contains("plan of", PlanPrinter.Print(plan), StringComparison.Ordinal);
            }
            catch (PipelineRefusedException e)
            {
                Assert.All(e.Problems, problem => Assert.Matches("^(Transform '|The pipeline )", problem));
                refusals++;
            }
        });

        // Both outcomes must be common, or the damage tests little.
        Assert.InRange(refusals, FuzzCases / 10, FuzzCases * 9 / 10);
    }
}
