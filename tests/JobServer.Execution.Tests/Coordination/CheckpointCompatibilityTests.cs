using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>Which changes to a pipeline a checkpoint allows.</summary>
public sealed class CheckpointCompatibilityTests
{
    private static readonly PipelineVariant Original = new();
    private static readonly WindowingSpec FixedTen = WindowingSpec.Fixed(10);

    /// <summary>By the name of a change: the changed pipeline, and a pattern that the refusal must match.</summary>
    private static readonly Dictionary<string, (PipelineVariant After, string Problem)> RefusedVariants = new()
    {
        ["side window size"] = (new() { Side = WindowingSpec.Fixed(20) }, "side input .* windowing"),
        ["side window kind"] = (new() { Side = WindowingSpec.Sliding(10, 5) }, "side input .* windowing"),
        ["side trigger"] = (new() { Side = FixedTen with { Trigger = TriggerSpecs.Always } }, "side input .* trigger"),
        ["side accumulation"] = (new() { Side = FixedTen with { Accumulating = true } }, "side input .* accumulation mode"),
        ["side lateness"] = (new() { Side = FixedTen with { AllowedLateness = 5 } }, "side input .* allowed lateness"),
        ["side coder"] = (new() { SideCoder = Codecs.Opaque(typeof(string)) }, "side input .* type of coder"),
        ["group window"] = (new() { Grouped = WindowingSpec.Fixed(20) }, "'Group' .* windowing"),
        ["group accumulation"] = (new() { Grouped = FixedTen with { Accumulating = true } }, "'Group' .* accumulation mode"),
        ["group timestamps"] = (
            new() { Grouped = FixedTen with { OutputTime = OutputTime.Types.Enum.EarliestInPane } },
            "'Group' .* timestamp combiner"),
        ["group key coder"] = (new() { KeyCoder = Codecs.Opaque(typeof(string)) }, "'Group' .* type of coder"),
        ["state key coder"] = (new() { KeyCoder = Codecs.Opaque(typeof(string)) }, "'Keep' .* type of coder"),
        ["state coder"] = (new() { State = [new BagCell<string>("total")] }, "'Keep' .* state 'total'"),
        ["sorting dropped"] = (new() { TimeSorted = false }, "'Keep' .* time-sorted input"),
        ["callback added"] = (new() { HasExpirationCallback = true }, "'Keep' .* window expiration callback"),
        ["streams swapped"] = (new() { StreamsSwapped = true }, "place among the TestStreams"),
    };

    public static TheoryData<string> RefusedChanges => [.. RefusedVariants.Keys];

    [Theory]
    [MemberData(nameof(RefusedChanges))]
    public void A_change_that_would_misread_the_checkpoint_is_refused_and_named(string change)
    {
        var (after, problem) = RefusedVariants[change];

        var refusal = Assert.Throws<FailureException>(() => after.Compatibility().Restore(Original.Checkpoint(), "folder"));

        Assert.Matches(problem, refusal.Message);
    }

    [Fact]
    public void Custom_windows_that_begin_to_merge_are_refused()
    {
        var custom = WindowingSpec.Custom((time, _) => [new TimeWindow(time, time + 1)]);
        var checkpoint = new PipelineVariant { Grouped = custom }.Checkpoint();
        var after = new PipelineVariant { Grouped = custom with { Merges = true } };

        var refusal = Assert.Throws<FailureException>(() => after.Compatibility().Restore(checkpoint, "folder"));

        Assert.Contains("way of merging windows", refusal.Message);
    }

    [Fact]
    public void State_cells_and_sorting_may_be_added()
    {
        var before = Original with { TimeSorted = false };
        var after = Original with { State = [.. Original.State, new BagCell<string>("more")] };

        AssertRestored(after.Compatibility().Restore(before.Checkpoint(), "folder"));
    }

    [Fact]
    public void Whether_groups_are_paged_may_change()
    {
        var paged = Original.Plan();
        var unpaged = Original.Plan();
        var values = unpaged.Stages.Single(stage => stage.Kind == Stage.Types.Kind.Groups).InputShape.Value.Parts[1];
        Assert.Equal(CoderShape.Types.Kind.StateBackedIterable, values.Kind);
        values.Kind = CoderShape.Types.Kind.Iterable;

        AssertRestored(new CheckpointCompatibility(new PlanGraph(paged)).Restore(CheckpointOf(unpaged), "folder"));
        AssertRestored(new CheckpointCompatibility(new PlanGraph(unpaged)).Restore(CheckpointOf(paged), "folder"));
    }

    [Fact]
    public void A_checkpoint_that_does_not_record_a_side_inputs_windowing_resumes_and_says_which()
    {
        var checkpoint = Original.Checkpoint();
        Assert.Empty(Original.Compatibility().SideInputsOfUnknownWindowing(checkpoint));
        var view = checkpoint.Views.Values.Single();
        var laterTraits = view.Traits.Keys.Where(trait => trait != "coder").ToList();
        foreach (var trait in laterTraits)
        {
            view.Traits.Remove(trait);
        }

        AssertRestored(Original.Compatibility().Restore(checkpoint, "folder"));
        Assert.Equal([view.Name], Original.Compatibility().SideInputsOfUnknownWindowing(checkpoint));
    }

    /// <summary>Checks that the state holds what <see cref="CheckpointOf"/> saved.</summary>
    private static void AssertRestored(RoundState state)
    {
        Assert.Equal(2, state.Stages.Count(stage => stage.KeyGroups.Count == 1));
        Assert.Equal(42, state.Views.Values.Single().Watermark);
    }

    /// <summary>A checkpoint with one key group in each keyed stage, and a watermark in the side input.</summary>
    private static Manifest CheckpointOf(Plan plan)
    {
        var graph = new PlanGraph(plan);
        var compatibility = new CheckpointCompatibility(graph);
        var state = RoundSchedule.InitialState(graph, keyGroups: 8);
        state.Views.Values.Single().Watermark = 42;
        foreach (var stage in plan.Stages.Where(stage => stage.Kind is Stage.Types.Kind.Groups or Stage.Types.Kind.Stateful))
        {
            state.Stages[stage.Id].KeyGroups.Add(new KeyGroup { Id = 3 });
        }

        return new Manifest { Number = 1, State = state, Stages = { compatibility.Stages }, Views = { compatibility.Views } };
    }

    /// <summary>A pipeline with a side input, a GroupByKey and a stateful DoFn. Each property is one thing that may change.</summary>
    private sealed record PipelineVariant
    {
        public WindowingSpec Side { get; init; } = WindowingSpec.Fixed(10);

        public WindowingSpec Grouped { get; init; } = WindowingSpec.Fixed(10);

        public Codec SideCoder { get; init; } = Codecs.For<string>();

        public Codec KeyCoder { get; init; } = Codecs.For<string>();

        public Cell[] State { get; init; } = [new BagCell<long>("total")];

        public bool TimeSorted { get; init; } = true;

        public bool HasExpirationCallback { get; init; }

        public bool StreamsSwapped { get; init; }

        public CheckpointCompatibility Compatibility() => new(new PlanGraph(Plan()));

        public Manifest Checkpoint() => CheckpointOf(Plan());

        public Plan Plan()
        {
            var pipeline = new ScriptedPipeline();
            var words = pipeline.TestStream<string>(stream => stream.Add(("a", 1)));
            var others = pipeline.TestStream<string>(stream => stream.Add(("b", 2)));
            var side = others.ParDo("Side", Library.Identity<string>(), SideCoder).WindowInto(Side).AsIterable();
            words.WindowInto(WindowingSpec.Fixed(10)).ParDo<long>("Join", (_, _) => { }, side);

            var pairs = words.ParDo("Pair", Library.PairWithOne<string>(), Codecs.Kv(KeyCoder, Codecs.For<long>()));
            pairs.WindowInto(Grouped).GroupByKey("Group").Map(group => group.Key);
            pairs.ParDo("Keep", new DoFn<(string, long), long>((_, _) => { })
            {
                State = State,
                TimeSorted = TimeSorted,
                OnWindowExpiration = HasExpirationCallback ? _ => { } : null,
            });

            var plan = Planner.Plan(pipeline.ToProto());
            if (StreamsSwapped)
            {
                plan.TestStreams.Add(plan.TestStreams[0]);
                plan.TestStreams.RemoveAt(0);
            }

            return plan;
        }
    }
}
