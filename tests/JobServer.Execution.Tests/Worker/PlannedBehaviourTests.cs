using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Worker;

/// <summary>What the worker needs a plan to have settled.</summary>
public sealed class PlannedBehaviourTests
{
    [Theory]
    [InlineData("beam_python3.12_sdk", true, ClosingBehavior.Types.Enum.EmitIfNonempty, OnTimeBehavior.Types.Enum.FireAlways)]
    [InlineData("beam_python3.12_sdk", false, ClosingBehavior.Types.Enum.EmitIfNonempty, OnTimeBehavior.Types.Enum.FireIfNonempty)]
    [InlineData("beam_java17_sdk", false, ClosingBehavior.Types.Enum.EmitAlways, OnTimeBehavior.Types.Enum.FireAlways)]
    public void Python_gets_only_the_empty_panes_that_its_trigger_fires(
        string image,
        bool hasWatermarkTrigger,
        ClosingBehavior.Types.Enum closing,
        OnTimeBehavior.Types.Enum onTime)
    {
        var pipeline = new ScriptedPipeline();
        var trigger = hasWatermarkTrigger ? TriggerSpecs.Watermark(TriggerSpecs.Count(1)) : TriggerSpecs.Repeat(TriggerSpecs.Count(1));
        var windowing = WindowingSpec.Fixed(10) with { Trigger = trigger, EmitEmptyClosingPane = true };
        pipeline.Create(("a", 1L)).WindowInto(windowing).GroupByKey();
        var graph = pipeline.ToProto();

        // The planner recognizes an SDK by the image that this capability names.
        var environment = graph.Components.Environments.Single().Value;
        environment.Capabilities.Insert(0, $"beam:version:sdk_base:apache/{image}:2.76.0");

        var strategy = Planner.Plan(graph).Stages.Single(stage => stage.Kind == Stage.Types.Kind.Groups).Windowing;

        Assert.Equal((closing, onTime), (strategy.ClosingBehavior, strategy.OnTimeBehavior));
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void A_splittable_stage_knows_whether_its_DoFn_may_wait_for_finalization(bool finalizes)
    {
        var pipeline = new ScriptedPipeline();
        var read = new DoFn<long, long>((_, _) => { }) { Restriction = _ => new(0, 1), Finalizes = finalizes };
        pipeline.Create(1L).ParDo("Read", read);

        var splittable = Planner.Plan(pipeline.ToProto()).Stages.Single(stage => stage.Splittable is not null).Splittable;

        Assert.Equal(finalizes, splittable.Finalizes);
    }

    [Fact]
    public void A_multimap_has_the_shape_of_its_values_only_if_the_runner_can_count_them()
    {
        var pipeline = new ScriptedPipeline();
        pipeline.Create(("a", 1L)).ParDo("Keep", new DoFn<(string, long), long>((_, _) => { })
        {
            State = [new MultimapCell<string, long>("numbers"), new MultimapCell<string, Uri>("opaque")],
        });

        var states = Planner.Plan(pipeline.ToProto()).Stages.Single(stage => stage.Stateful is not null).Stateful.States;

        Assert.Equal(CoderShape.Types.Kind.Varint, states["numbers"].Values.Kind);
        Assert.Null(states["opaque"].Values);
    }
}
