namespace JobServer.Planning.Tests;

/// <summary>Graphs of 10,000 transforms, in the shapes that would make a naive planner quadratic.</summary>
public class ScaleTests
{
    private const int Size = 10_000;

    /// <summary>About twice what the costliest shape allocates.</summary>
    private const int MaxBytesPerTransform = 40_000;

    public static Pipeline Build(string shape, int size)
    {
        var graph = new Sketch();
        var first = graph.Create("First");
        var steps = Enumerable.Range(0, size);
        var half = Enumerable.Range(0, size / 2);
        var shared = shape switch
        {
            "flatten of many read by many" => graph.Flatten("All", [.. half.Select(i => graph.Stateful($"S{i}", first))]),
            "fan-out with a side input" => graph.Combine("Total", first),
            _ => first,
        };
        _ = shape switch
        {
            "chain" => steps.Aggregate(first, (input, i) => graph.ParDo($"P{i}", input)),
            "fan-out" => steps.Select(i => graph.ParDo($"P{i}", first)).ToList()[0],
            "fan-out with a side input" => steps.Select(i => graph.ParDo($"P{i}", first, sides: [shared])).ToList()[0],
            "chain of groupings" => half.Aggregate(first, (input, i) => graph.ParDo($"P{i}", graph.Group($"G{i}", input), Sketch.Pairs)),
            "fan-out of groupings" => steps.Select(i => graph.Group($"G{i}", first)).ToList()[0],
            "chain of side inputs" => steps.Aggregate(first, (side, i) => graph.ParDo($"P{i}", first, sides: [side])),
            "chain of flattens" => graph.ParDo(
                "Last",
                half.Aggregate(first, (input, i) => graph.Flatten($"F{i}", [input, graph.Stateful($"S{i}", first)]))),
            _ => half.Select(i => graph.Group($"G{i}", shared)).ToList()[0],
        };
        return graph.Pipeline;
    }

    [Theory]
    [InlineData("chain", 1, 0)]
    [InlineData("fan-out", 1, 0)]
    [InlineData("fan-out with a side input", 3, 3)]
    [InlineData("chain of groupings", (Size / 2) + 1, Size / 2)]
    [InlineData("fan-out of groupings", Size + 1, Size)]
    [InlineData("chain of side inputs", Size + 1, Size * 2)]
    [InlineData("chain of flattens", (Size / 2) + 2, Size + 1)]
    [InlineData("flatten of many read by many", Size + 2, Size * 3 / 2)]
    public void A_large_graph_has_the_stages_and_connections_that_its_shape_needs(string shape, int stages, int connections)
    {
        var plan = Planner.Plan(Build(shape, Size));

        Assert.Equal(
            (stages, connections),
            (plan.Stages.Count, plan.Stages.SelectMany(stage => stage.Outputs).Sum(output => output.Channels.Count)));
    }

    /// <summary>
    /// Allocation stands for work, since it does not depend on the machine's load. A quadratic planner would show a factor of
    /// 16.
    /// </summary>
    [Theory]
    [InlineData("chain")]
    [InlineData("fan-out")]
    [InlineData("fan-out with a side input")]
    [InlineData("chain of groupings")]
    [InlineData("fan-out of groupings")]
    [InlineData("chain of side inputs")]
    [InlineData("chain of flattens")]
    [InlineData("flatten of many read by many")]
    public void A_graph_four_times_as_large_takes_about_four_times_the_work(string shape)
    {
        const int Small = 1_000;

        // The first plan also pays for what is set up once.
        BytesAllocatedToPlan(shape, 10);
        var small = BytesAllocatedToPlan(shape, Small);
        var large = BytesAllocatedToPlan(shape, 4 * Small);

        Assert.InRange((double)large / small, 3, 5);
        Assert.InRange(large / (4 * Small), 1, MaxBytesPerTransform);
    }

    [Fact]
    public void A_long_cycle_is_one_problem()
    {
        var pipeline = Build("chain", Size);
        pipeline.Components.Transforms["P0"].Inputs["i0"] = $"P{Size - 1}.out";

        Assert.Single(Assert.Throws<PipelineRefusedException>(() => Planner.Plan(pipeline)).Problems);
    }

    [Fact]
    public void A_problem_in_every_transform_leaves_the_message_short()
    {
        var pipeline = Build("chain", Size);
        pipeline.Components.Environments.Clear();

        var refusal = Assert.Throws<PipelineRefusedException>(() => Planner.Plan(pipeline));
        Assert.Equal(Size + 1, refusal.Problems.Count);
        Assert.InRange(refusal.Message.Length, 1000, 5000);
    }

    private static long BytesAllocatedToPlan(string shape, int size)
    {
        var pipeline = Build(shape, size);
        var before = GC.GetAllocatedBytesForCurrentThread();
        Planner.Plan(pipeline);
        return GC.GetAllocatedBytesForCurrentThread() - before;
    }
}
