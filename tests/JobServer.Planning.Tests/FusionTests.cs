namespace JobServer.Planning.Tests;

/// <summary>Which transforms share an executable stage, and how stages are named.</summary>
public class FusionTests
{
    private readonly PipelineProtoBuilder _builder = new();

    [Fact]
    public void An_empty_pipeline_has_no_stages()
    {
        var plan = Planner.Plan(new Pipeline());

        Assert.Empty(plan.Stages);
    }

    [Fact]
    public void A_word_count_is_two_stages_named_after_its_transforms()
    {
        var lines = _builder.ParDo("Read", _builder.Impulse("Start"), "string_utf8");
        var words = _builder.ParDo("Split", lines, PipelineProtoBuilder.PairCoder);
        _builder.ParDo("Write", _builder.CombinePerKey("Count", words));

        var plan = _builder.PlanAndCheck();

        Assert.Equal(
            """
            Batch plan of 2 stages

            Stage 0: Start → Read → Split → Count
              reads   an impulse
              in      java (beam:env:docker:v1)
              runs    Read
              runs    Split
              runs    Count/Precombine
              writes  channel 0 (keyed) Count/Precombine.out

            Stage 1: Count → Write
              reads   channel 0 (keyed) Count/Precombine.out, grouped
              in      java (beam:env:docker:v1)
              runs    Count/Merge
              runs    Count/ExtractOutputs
              runs    Write

            """,
            PlanPrinter.Print(plan));
    }

    [Fact]
    public void The_example_in_the_Fusers_comment_has_the_stages_and_channels_that_it_lists()
    {
        var first = _builder.ParDo("ReadA", _builder.Impulse("A"), PipelineProtoBuilder.PairCoder);
        var second = _builder.ParDo("ReadB", _builder.Impulse("B"), PipelineProtoBuilder.PairCoder);
        var sums = _builder.CombinePerKey("Sum", _builder.Flatten("Flatten", [first, second]));
        _builder.ParDo("Write", _builder.Stateful("Dedupe", sums));

        var plan = _builder.PlanAndCheck();

        string[] expected =
        [
            "Impulse: -1 → ReadA → 0",
            "Impulse: -1 → ReadB → 0",
            "Elements: 0 → Sum/Precombine → 1",
            "Groups: 1 → Sum/Merge, Sum/ExtractOutputs → 2",
            "Stateful: 2 → Dedupe, Write → ",
        ];
        Assert.Equal(expected, plan.Stages.Select(Describe));
        Assert.Equal([ChannelKind.Plain, ChannelKind.Keyed, ChannelKind.Keyed], plan.Channels.Select(channel => channel.Kind));

        static string Describe(Stage stage)
        {
            var written = string.Join(", ", stage.Outputs.SelectMany(output => output.Channels));
            return $"{stage.Kind}: {stage.InputChannel} → {string.Join(", ", stage.TransformNames())} → {written}";
        }
    }

    [Fact]
    public void A_long_stage_has_a_short_name()
    {
        var collection = _builder.Impulse(new string('x', 99));
        for (var i = 0; i < 9; i++)
        {
            collection = _builder.ParDo($"Step{i}", collection);
        }

        var plan = _builder.PlanAndCheck();

        Assert.Equal($"{new string('x', 39)}… → Step0 → … → Step8", plan.Stages.Single().Name);
    }

    [Fact]
    public void A_grouping_that_feeds_only_the_runner_has_no_descriptor()
    {
        var groupedOnce = _builder.GroupByKey("First", _builder.Create("Pairs"));
        var groupedTwice = _builder.GroupByKey("Second", groupedOnce);
        _builder.ParDo("Use", _builder.Impulse(), sideInputs: [groupedTwice]);

        var plan = _builder.PlanAndCheck();

        var groupings = plan.Stages.Where(stage => stage.Kind == StageKind.Groups);
        Assert.Equal([null, null], groupings.Select(stage => stage.BundleDescriptor));
    }

    [Fact]
    public void A_grouping_whose_output_declares_another_coder_is_passed_on_by_the_SDK()
    {
        var groups = _builder.GroupByKey("First", _builder.Create("Pairs"), "kv(custom,custom)");
        _builder.GroupByKey("Second", groups);

        var plan = _builder.PlanAndCheck();

        var descriptor = plan.Stages[1].BundleDescriptor;
        Assert.Equal("kv(string_utf8,state_backed_iterable(varint))", descriptor.SourceCoder());
        Assert.Equal("kv(lp(java_custom),lp(java_custom))", descriptor.SinkCoder());
    }

    [Fact]
    public void A_DoFn_is_fused_unless_its_side_input_waits_for_the_stage()
    {
        var main = _builder.Create("Main");
        var total = _builder.CombinePerKey("Total", main);
        _builder.ParDo("Unrelated", main, sideInputs: [_builder.Create("Lookup")]);
        _builder.ParDo("UsesTotal", main, sideInputs: [total]);
        _builder.ParDo("UsesItself", main, sideInputs: [main]);

        var plan = _builder.PlanAndCheck();

        Assert.Same(plan.StageRunning("Main"), plan.StageRunning("Unrelated"));
        Assert.Equal(["UsesItself", "UsesTotal"], plan.StageRunning("UsesTotal").TransformNames().Order());
    }

    [Fact]
    public void Two_stages_that_view_each_other_do_not_both_fuse()
    {
        var left = _builder.Create("Left");
        var right = _builder.Create("Right");
        _builder.ParDo("LeftByRight", left, sideInputs: [right]);
        _builder.ParDo("RightByLeft", right, sideInputs: [left]);

        var plan = _builder.PlanAndCheck();

        Assert.Equal(3, plan.Stages.Count);
    }

    [Fact]
    public void Uses_of_a_side_input_share_a_view_for_each_access_pattern()
    {
        var main = _builder.Impulse();
        var side = _builder.Create("Side");
        _builder.ParDo("A", main, sideInputs: [side]);
        _builder.ParDo("B", main, sideInputs: [side]);
        _builder.ParDo("C", main, sideInputs: [side], configure: ReadAsMultimap);

        var plan = _builder.PlanAndCheck();

        Assert.Equal([false, true], plan.Channels.Select(channel => channel.Multimap));

        static void ReadAsMultimap(ParDoPayload payload) =>
            payload.SideInputs["i1"].AccessPattern.Urn = PipelineProtoBuilder.MultimapAccess;
    }

    [Theory]
    [InlineData("java", true)]
    [InlineData("go", true)]
    [InlineData("typescript", false)]
    public void In_a_streaming_plan_a_DoFn_with_side_inputs_starts_a_stage_and_maps_windows(string sdk, bool mapsWindows)
    {
        var builder = new PipelineProtoBuilder(sdk);
        builder.Windows("fixed");
        var main = builder.MarkUnbounded(builder.Create("Main", windows: "fixed"));
        var windowedSide = builder.Create("Windowed", windows: "fixed");
        var globalSide = builder.Create("Global");
        builder.ParDo("After", builder.ParDo("Use", main, sideInputs: [windowedSide, globalSide]));
        builder.ParDo("Sibling", main);

        var plan = builder.PlanAndCheck();

        var stage = plan.StageRunning("Use");
        Assert.Equal(["Use", "After"], stage.TransformNames());
        Assert.Equal([mapsWindows, false], stage.SideInputs.Select(use => use.MapWindows is not null));
        if (mapsWindows)
        {
            var mapWindows = stage.SideInputs[0].MapWindows.Transform("Use/MapWindows");
            Assert.Equal("mapping", FunctionSpec.Parser.ParseFrom(mapWindows.Spec.Payload).Urn);
        }
    }

    [Fact]
    public void Each_stateful_or_stable_DoFn_has_a_stage_of_its_own()
    {
        var pairs = _builder.Create("Pairs");
        var first = _builder.Stateful("First", pairs);
        _builder.ParDo("After", _builder.Stateful("Second", first));
        _builder.ParDo("Sorted", pairs, configure: payload => payload.RequiresTimeSortedInput = true);
        _builder.ParDo("Stable", pairs, configure: payload => payload.RequiresStableInput = true);

        var plan = _builder.PlanAndCheck();

        Assert.Equal(5, plan.Stages.Count);
        Assert.Equal(["Second", "After"], plan.StageRunning("Second").TransformNames());
        Assert.True(plan.StageRunning("Sorted").Stateful.TimeSorted);
        Assert.Equal(["Stable"], plan.Stages.Where(stage => stage.StableInput).Select(stage => stage.Key));
    }

    [Fact]
    public void A_state_signature_changes_with_its_kind_and_coders_alone()
    {
        var original = StateSignature("custom");
        var rebuilt = StateSignature("custom", coderPayload: "built again");
        var asSet = StateSignature("custom", isSet: true);

        Assert.Equal(original, rebuilt);
        Assert.Distinct([original, asSet, StateSignature("iterable(custom)"), StateSignature("iterable(bytes)")]);
    }

    [Fact]
    public void A_collection_is_counted_in_one_stage_only()
    {
        var counted = _builder.Stateful("Count", _builder.Create("Pairs"));
        _builder.ParDo("Use", _builder.GroupByKey("Group", counted));

        var plan = _builder.PlanAndCheck();

        var idsInDescriptors = plan.Stages.SelectMany(stage => stage.BundleDescriptor.ProcessBundle.Pcollections.Keys).ToList();
        Assert.All(_builder.Components.Pcollections.Keys, id => Assert.Single(idsInDescriptors, id));
    }

    [Fact]
    public void Equal_environments_are_one_and_others_are_kept_apart()
    {
        _builder.Components.Environments["twin"] = _builder.Components.Environments["java"].Clone();
        var twin = _builder.ParDo("Twin", _builder.Create("Pairs"));
        _builder.Components.Transforms["Twin"].EnvironmentId = "twin";
        _builder.UseSdk("python");
        _builder.ParDo("A", twin);
        _builder.ParDo("B", twin);

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["java", "python"], plan.Stages.Select(stage => stage.BundleDescriptor.EnvironmentId));
        Assert.Equal(["Pairs,Twin", "A,B"], plan.Stages.Select(stage => string.Join(',', stage.TransformNames())));
    }

    [Fact]
    public void Empty_composites_are_dropped_and_unknown_transforms_are_left_to_the_SDK()
    {
        var transforms = _builder.Components.Transforms;
        var pairs = _builder.Create("Pairs");
        _builder.Primitive("Identity", "anything", null, [pairs]);
        transforms["Identity"].Outputs["i0"] = pairs;
        _builder.Primitive("Empty", "generic_composite", null, [pairs]);
        transforms["Empty"].Outputs.Clear();
        var inner = _builder.ParDo("Inner", pairs);
        _builder.Composite("Composite", subtransformCount: 1, "unknown", null, pairs, inner);
        _builder.Primitive("Sink", "unheard_of", null, [inner]);
        transforms["Sink"].Outputs.Clear();

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["Pairs", "Inner", "Sink"], plan.Stages.Single().TransformNames());
    }

    [Fact]
    public void Ids_and_keys_that_the_pipeline_took_are_not_reused()
    {
        var first = _builder.ParDo("stage-0-source", _builder.Impulse(), PipelineProtoBuilder.PairCoder);
        var pairs = _builder.ParDo("stage-0-sink-0", first);
        _builder.Stateful("Same", pairs);
        _builder.Stateful("Other", pairs);
        _builder.Components.Transforms["Other"].UniqueName = "Same";

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["Impulse", "Same", "Same#2"], plan.Stages.Select(stage => stage.Key));
        Assert.Equal(["stage-0-source", "stage-0-sink-0"], plan.Stages[0].TransformNames());
    }

    [Fact]
    public void Stages_that_the_client_fused_are_unpacked()
    {
        var firstOutput = AddClientFusedStage("A", _builder.Impulse());
        AddClientFusedStage("B", firstOutput);

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["A/Hidden", "A", "B/Hidden", "B"], plan.Stages.Single().TransformNames());
        Assert.Equal(new TransformOrigin { TransformId = "FusedB", UniqueName = "B/Hidden" }, plan.Origins["FusedB/t0"]);
    }

    /// <summary>The signature that the plan gives to a bag, or a set, with this element coder.</summary>
    private static string StateSignature(string coder, bool isSet = false, string coderPayload = "")
    {
        var builder = new PipelineProtoBuilder();
        var coderId = builder.Coder(coder);
        builder.Components.Coders[coderId].Spec.Payload = ByteString.CopyFromUtf8(coderPayload);
        var state = isSet
            ? new StateSpec { SetSpec = new() { ElementCoderId = coderId } }
            : new StateSpec { BagSpec = new() { ElementCoderId = coderId } };
        builder.Stateful("Count", builder.Create("Pairs"), payload => payload.StateSpecs["bag"] = state);

        return builder.PlanAndCheck().SingleStage(StageKind.Stateful).Stateful.States["bag"].Signature;
    }

    /// <summary>
    /// Adds an executable stage of two ParDos, "t0" and "t1". The PCollection between them is declared only in the stage's payload, and
    /// the first of them names no environment.
    /// </summary>
    private string AddClientFusedStage(string name, string input)
    {
        var components = _builder.Components;
        var hidden = _builder.ParDo($"{name}/Hidden", input, "custom");
        var output = _builder.ParDo(name, hidden, "bytes");

        var payload = new ExecutableStagePayload
        {
            Environment = components.Environments["java"],
            Components = components.Clone(),
            Transforms = { "t0", "t1" },
        };
        payload.Components.Transforms["t0"] = components.Transforms[$"{name}/Hidden"];
        payload.Components.Transforms["t0"].EnvironmentId = "";
        payload.Components.Transforms["t1"] = components.Transforms[name];

        _builder.Composite($"Fused{name}", subtransformCount: 2, "", payload, input, output);
        var stage = components.Transforms[$"Fused{name}"];
        stage.Spec.Urn = "beam:runner:executable_stage:v1";
        stage.Subtransforms.Clear();
        components.Pcollections.Remove(hidden);
        return output;
    }
}
