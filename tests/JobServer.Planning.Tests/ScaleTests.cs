namespace JobServer.Planning.Tests;

/// <summary>Pipelines of 10,000 transforms, in the shapes that would make a naive planner quadratic.</summary>
public class ScaleTests
{
    private const int Size = 10_000;

    /// <summary>About twice what the costliest shape allocates.</summary>
    private const int MaxBytesPerTransform = 40_000;

    /// <summary>Each adds about as many transforms as it is told, downstream of the PCollection that it is given.</summary>
    private static readonly Dictionary<string, Action<PipelineProtoBuilder, string, int>> GraphShapes = new()
    {
        ["chain"] = AddChain,
        ["fan-out"] = AddFanOut,
        ["fan-out with a side input"] = AddFanOutWithSideInput,
        ["chain of groupings"] = AddChainOfGroupings,
        ["fan-out of groupings"] = AddFanOutOfGroupings,
        ["chain of side inputs"] = AddChainOfSideInputs,
        ["chain of flattens"] = AddChainOfFlattens,
        ["flatten of many read by many"] = AddFlattenOfManyReadByMany,
    };

    public static TheoryData<string> ShapeNames => [.. GraphShapes.Keys];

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
        var pipeline = Build(shape, Size);

        var plan = Planner.Plan(pipeline);

        Assert.Equal(stages, plan.Stages.Count);
        Assert.Equal(connections, plan.Stages.SelectMany(stage => stage.Outputs).Sum(output => output.Channels.Count));
    }

    /// <summary>
    /// Allocation stands for work, since it does not depend on the machine's load. A quadratic planner would show a factor of 16.
    /// </summary>
    [Theory]
    [MemberData(nameof(ShapeNames))]
    public void A_graph_four_times_as_large_takes_about_four_times_the_work(string shape)
    {
        const int SmallSize = 1_000;
        const int LargeSize = 4 * SmallSize;

        // The first plan also pays for what is set up once.
        BytesAllocatedToPlan(shape, 10);

        var small = BytesAllocatedToPlan(shape, SmallSize);
        var large = BytesAllocatedToPlan(shape, LargeSize);

        Assert.InRange((double)large / small, 3, 5);
        Assert.InRange(large / LargeSize, 1, MaxBytesPerTransform);
    }

    [Fact]
    public void A_long_cycle_is_one_problem()
    {
        var pipeline = Build("chain", Size);
        pipeline.Components.Transforms["P0"].Inputs["i0"] = $"P{Size - 1}.out";

        var refusal = Assert.Throws<PipelineRefusedException>(() => Planner.Plan(pipeline));

        Assert.Single(refusal.Problems);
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

    private static Pipeline Build(string shape, int size)
    {
        var builder = new PipelineProtoBuilder();
        GraphShapes[shape](builder, builder.Create("First"), size);
        return builder.Pipeline;
    }

    private static long BytesAllocatedToPlan(string shape, int size)
    {
        var pipeline = Build(shape, size);
        var before = GC.GetAllocatedBytesForCurrentThread();
        Planner.Plan(pipeline);
        return GC.GetAllocatedBytesForCurrentThread() - before;
    }

    private static void AddChain(PipelineProtoBuilder builder, string first, int size)
    {
        var last = first;
        for (var i = 0; i < size; i++)
        {
            last = builder.ParDo($"P{i}", last);
        }
    }

    private static void AddFanOut(PipelineProtoBuilder builder, string first, int size)
    {
        for (var i = 0; i < size; i++)
        {
            builder.ParDo($"P{i}", first);
        }
    }

    private static void AddFanOutWithSideInput(PipelineProtoBuilder builder, string first, int size)
    {
        var total = builder.CombinePerKey("Total", first);
        for (var i = 0; i < size; i++)
        {
            builder.ParDo($"P{i}", first, sideInputs: [total]);
        }
    }

    private static void AddChainOfGroupings(PipelineProtoBuilder builder, string first, int size)
    {
        var last = first;
        for (var i = 0; i < size / 2; i++)
        {
            var groups = builder.GroupByKey($"G{i}", last);
            last = builder.ParDo($"P{i}", groups, PipelineProtoBuilder.PairCoder);
        }
    }

    private static void AddFanOutOfGroupings(PipelineProtoBuilder builder, string first, int size)
    {
        for (var i = 0; i < size; i++)
        {
            builder.GroupByKey($"G{i}", first);
        }
    }

    private static void AddChainOfSideInputs(PipelineProtoBuilder builder, string first, int size)
    {
        var last = first;
        for (var i = 0; i < size; i++)
        {
            last = builder.ParDo($"P{i}", first, sideInputs: [last]);
        }
    }

    private static void AddChainOfFlattens(PipelineProtoBuilder builder, string first, int size)
    {
        var last = first;
        for (var i = 0; i < size / 2; i++)
        {
            var branch = builder.Stateful($"S{i}", first);
            last = builder.Flatten($"F{i}", [last, branch]);
        }

        builder.ParDo("Last", last);
    }

    private static void AddFlattenOfManyReadByMany(PipelineProtoBuilder builder, string first, int size)
    {
        var branches = new string[size / 2];
        for (var i = 0; i < branches.Length; i++)
        {
            branches[i] = builder.Stateful($"S{i}", first);
        }

        AddFanOutOfGroupings(builder, builder.Flatten("All", branches), size / 2);
    }
}
