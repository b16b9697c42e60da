namespace JobServer.Planning.Tests;

public class FusionTests
{
    private readonly Sketch _graph = new();

    [Fact]
    public void An_empty_pipeline_has_no_stages() => Assert.Empty(Planner.Plan(new Pipeline()).Stages);

    [Fact]
    public void A_word_count_is_two_stages_named_after_its_transforms()
    {
        var words = _graph.ParDo("Split", _graph.ParDo("Read", _graph.Impulse("Start"), "string_utf8"), Sketch.Pairs);
        _graph.ParDo("Write", _graph.Combine("Count", words));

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
            PlanPrinter.Print(_graph.Plan()));
    }

    [Fact]
    public void A_long_stage_has_a_short_name()
    {
        _ = Enumerable.Range(0, 9).Aggregate(_graph.Impulse(new string('x', 99)), (input, i) => _graph.ParDo($"Step{i}", input));

        Assert.Equal($"{new string('x', 39)}… → Step0 → … → Step8", _graph.Plan().Stages.Single().Name);
    }

    [Fact]
    public void A_grouping_that_feeds_only_the_runner_has_no_program()
    {
        var twice = _graph.Group("Second", _graph.Group("First", _graph.Create("Pairs")));
        _graph.ParDo("Use", _graph.Impulse(), sides: [twice]);

        Assert.Equal([null, null], _graph.Plan().Stages.Where(stage => stage.Kind == StageKind.Groups).Select(stage => stage.BundleDescriptor));
    }

    [Fact]
    public void A_grouping_whose_output_declares_another_coder_is_passed_on_by_the_SDK()
    {
        _graph.Group("Second", _graph.Group("First", _graph.Create("Pairs"), "kv(custom,custom)"));

        var program = _graph.Plan().Stages[1].BundleDescriptor;
        Assert.Equal(("kv(string_utf8,state_backed_iterable(varint))", "kv(lp(java_custom),lp(java_custom))"), (program.Reads(), program.Writes()));
    }

    [Fact]
    public void A_DoFn_is_fused_unless_its_side_input_waits_for_the_stage()
    {
        var main = _graph.Create("Main");
        var total = _graph.Combine("Total", main);
        _graph.ParDo("Unrelated", main, sides: [_graph.Create("Lookup")]);
        _graph.ParDo("UsesTotal", main, sides: [total]);
        _graph.ParDo("UsesItself", main, sides: [main]);

        var plan = _graph.Plan();
        Assert.Same(plan.StageOf("Main"), plan.StageOf("Unrelated"));
        Assert.Equal(["UsesItself", "UsesTotal"], plan.StageOf("UsesTotal").Steps().Order());
    }

    [Fact]
    public void Two_stages_that_view_each_other_do_not_both_fuse()
    {
        var (left, right) = (_graph.Create("Left"), _graph.Create("Right"));
        _graph.ParDo("LeftByRight", left, sides: [right]);
        _graph.ParDo("RightByLeft", right, sides: [left]);

        Assert.Equal(3, _graph.Plan().Stages.Count);
    }

    [Fact]
    public void Uses_of_a_side_input_share_a_view_for_each_access_pattern()
    {
        var (main, side) = (_graph.Impulse(), _graph.Create("Side"));
        _graph.ParDo("A", main, sides: [side]);
        _graph.ParDo("B", main, sides: [side]);
        _graph.ParDo("C", main, sides: [side], with: payload => payload.SideInputs["i1"].AccessPattern.Urn = "beam:side_input:multimap:v1");

        Assert.Equal([false, true], _graph.Plan().Channels.Select(channel => channel.Multimap));
    }

    [Theory]
    [InlineData("java", true)]
    [InlineData("go", true)]
    [InlineData("typescript", false)]
    public void In_a_streaming_plan_a_DoFn_with_side_inputs_starts_a_stage_and_maps_windows(string sdk, bool maps)
    {
        var graph = new Sketch(sdk);
        graph.Windows("fixed");
        var main = graph.Unbounded(graph.Create("Main", windows: "fixed"));
        graph.ParDo("After", graph.ParDo("Use", main, sides: [graph.Create("Windowed", windows: "fixed"), graph.Create("Global")]));
        graph.ParDo("Sibling", main);

        var stage = graph.Plan().StageOf("Use");
        Assert.Equal(["Use", "After"], stage.Steps());
        Assert.Equal([maps, false], stage.SideInputs.Select(use => use.MapWindows is not null));
        Assert.True(!maps || FunctionSpec.Parser.ParseFrom(stage.SideInputs[0].MapWindows.Step("Use/MapWindows").Spec.Payload).Urn == "mapping");
    }

    [Fact]
    public void Each_stateful_or_stable_DoFn_has_a_stage_of_its_own()
    {
        var pairs = _graph.Create("Pairs");
        _graph.ParDo("After", _graph.Stateful("Second", _graph.Stateful("First", pairs)));
        _graph.ParDo("Sorted", pairs, with: payload => payload.RequiresTimeSortedInput = true);
        _graph.ParDo("Stable", pairs, with: payload => payload.RequiresStableInput = true);

        var plan = _graph.Plan();
        Assert.Equal(5, plan.Stages.Count);
        Assert.Equal(["Second", "After"], plan.StageOf("Second").Steps());
        Assert.True(plan.StageOf("Sorted").Stateful.TimeSorted);
        Assert.Equal(["Stable"], plan.Stages.Where(stage => stage.StableInput).Select(stage => stage.Key));
    }

    [Fact]
    public void A_state_signature_changes_with_its_kind_and_coders_alone()
    {
        static string Signature(string coder, bool bag = true, string payload = "")
        {
            var graph = new Sketch();
            var id = graph.Coder(coder);
            graph.Parts.Coders[id].Spec.Payload = ByteString.CopyFromUtf8(payload);
            var state = bag ? new StateSpec { BagSpec = new() { ElementCoderId = id } } : new StateSpec { SetSpec = new() { ElementCoderId = id } };
            graph.Stateful("Count", graph.Create("Pairs"), parDo => parDo.StateSpecs["bag"] = state);
            return graph.Plan().Only(StageKind.Stateful).Stateful.States["bag"].Signature;
        }

        Assert.Equal(Signature("custom"), Signature("custom", payload: "built again"));
        Assert.Distinct([Signature("custom"), Signature("custom", bag: false), Signature("iterable(custom)"), Signature("iterable(bytes)")]);
    }

    [Fact]
    public void A_collection_is_counted_in_one_stage_only()
    {
        var pairs = _graph.Create("Pairs");
        _graph.ParDo("Use", _graph.Group("Group", _graph.Stateful("Count", pairs)));

        var ids = _graph.Plan().Stages.SelectMany(stage => stage.BundleDescriptor.ProcessBundle.Pcollections.Keys).ToList();
        Assert.All(_graph.Parts.Pcollections.Keys, id => Assert.Single(ids, id));
    }

    [Fact]
    public void Equal_environments_are_one_and_others_are_kept_apart()
    {
        _graph.Parts.Environments["twin"] = _graph.Parts.Environments["java"].Clone();
        var twin = _graph.ParDo("Twin", _graph.Create("Pairs"));
        _graph.Parts.Transforms["Twin"].EnvironmentId = "twin";
        _graph.Use("python").ParDo("A", twin);
        _graph.ParDo("B", twin);

        var plan = _graph.Plan();
        Assert.Equal([("java", "Pairs,Twin"), ("python", "A,B")], plan.Stages.Select(stage => (stage.BundleDescriptor.EnvironmentId, string.Join(',', stage.Steps()))));
    }

    [Fact]
    public void Empty_composites_are_dropped_and_unknown_transforms_are_left_to_the_SDK()
    {
        var pairs = _graph.Create("Pairs");
        _graph.Add("Identity", "anything", null, [pairs]);
        _graph.Parts.Transforms["Identity"].Outputs["i0"] = pairs;
        _graph.Add("Empty", "generic_composite", null, [pairs]);
        _graph.Add("Sink", "unheard_of", null, [_graph.Wrap("Composite", 1, "unknown", null, pairs, _graph.ParDo("Inner", pairs))]);
        _graph.Parts.Transforms["Empty"].Outputs.Clear();
        _graph.Parts.Transforms["Sink"].Outputs.Clear();

        Assert.Equal(["Pairs", "Inner", "Sink"], _graph.Plan().Stages.Single().Steps());
    }

    [Fact]
    public void Ids_and_keys_that_the_pipeline_took_are_not_reused()
    {
        var pairs = _graph.ParDo("stage-0-sink-0", _graph.ParDo("stage-0-source", _graph.Impulse(), Sketch.Pairs));
        _graph.Stateful("Same", pairs);
        _graph.Stateful("Other", pairs);
        _graph.Parts.Transforms["Other"].UniqueName = "Same";

        var plan = _graph.Plan();
        Assert.Equal(["Impulse", "Same", "Same#2"], plan.Stages.Select(stage => stage.Key));
        Assert.Equal(["stage-0-source", "stage-0-sink-0"], plan.Stages[0].Steps());
    }

    [Fact]
    public void Stages_that_the_client_fused_are_unpacked()
    {
        var input = _graph.Impulse();
        foreach (var name in new[] { "A", "B" })
        {
            var output = _graph.ParDo(name, _graph.ParDo($"{name}/Hidden", input, "custom"), "bytes");
            var payload = new ExecutableStagePayload { Environment = _graph.Parts.Environments["java"], Components = _graph.Parts.Clone(), Transforms = { "t0", "t1" } };
            (payload.Components.Transforms["t0"], payload.Components.Transforms["t1"]) = (_graph.Parts.Transforms[$"{name}/Hidden"], _graph.Parts.Transforms[name]);
            payload.Components.Transforms["t0"].EnvironmentId = "";
            _graph.Wrap($"Fused{name}", 2, "", payload, input, output);
            _graph.Parts.Transforms[$"Fused{name}"].Spec.Urn = "beam:runner:executable_stage:v1";
            _graph.Parts.Transforms[$"Fused{name}"].Subtransforms.Clear();
            _graph.Parts.Pcollections.Remove($"{name}/Hidden.out");
            input = output;
        }

        var plan = _graph.Plan();
        Assert.Equal(["A/Hidden", "A", "B/Hidden", "B"], plan.Stages.Single().Steps());
        Assert.Equal(new TransformOrigin { TransformId = "FusedB", UniqueName = "B/Hidden" }, plan.Origins["FusedB/t0"]);
    }
}
