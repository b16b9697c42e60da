namespace JobServer.Planning.Tests;

/// <summary>What Go's harness demands.</summary>
public class GoSdkTests
{
    private readonly Sketch _graph = new("go");

    [Fact]
    public void Local_tags_are_kept_as_Go_orders_inputs_and_outputs_by_them()
    {
        _graph.ParDo("Use", _graph.Impulse(), sides: [_graph.Create("Zebra", "bool"), _graph.Create("Ant", "varint")]);
        _graph.Parts.Pcollections["second"] = _graph.Parts.Pcollections["Use.out"].Clone();
        _graph.Parts.Transforms["Use"].Outputs["i1"] = "second";

        var program = _graph.Plan().StageOf("Use").BundleDescriptor;
        var use = program.Step("Use");
        Assert.Equal(["bytes", "bool", "varint"], Enumerable.Range(0, 3).Select(i => program.CoderOf(use.Inputs[$"i{i}"])));
        Assert.Equal(("Use.out", "second"), (use.Outputs["i0"], use.Outputs["i1"]));
    }

    [Fact]
    public void A_custom_coder_keeps_its_one_length_prefix_and_a_row_gets_one()
    {
        _graph.Group("Group", _graph.Create("Pairs", "kv(lp(custom),nullable(row))"));

        Assert.Equal("kv(lp(go_custom),nullable(lp(row)))", _graph.Plan().Stages[0].BundleDescriptor.Writes());
    }

    [Fact]
    public void A_DoFn_with_no_outputs_runs()
    {
        _graph.ParDo("Print", _graph.Impulse());
        _graph.Parts.Transforms["Print"].Outputs.Clear();

        Assert.Equal(["Print"], _graph.Plan().Stages.Single().Steps());
    }

    [Fact]
    public void A_CoGBKs_expand_step_is_fused_with_its_consumers()
    {
        var joined = CoGroup();
        _graph.ParDo("A", joined, "bytes");
        _graph.ParDo("B", joined, "bytes");

        Assert.Equal(["Expand", "A", "B"], _graph.Plan().Only(StageKind.Groups).Steps());
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void A_CoGBKs_expand_step_follows_a_consumer_that_must_wait_for_a_side_input(bool streaming)
    {
        var joined = CoGroup();
        var first = _graph.ParDo("First", joined, "bytes");
        _graph.ParDo("Second", joined, "bytes", [streaming ? _graph.Unbounded(_graph.Create("Side")) : first]);

        var plan = _graph.Plan();
        Assert.Null(plan.Only(StageKind.Groups).BundleDescriptor);
        Assert.Equal(["Expand", "First"], plan.StageOf("First").Steps());
        Assert.Equal(["Expand", "Second"], plan.StageOf("Second").Steps());
    }

    [Fact]
    public void A_CoGBKs_result_cannot_be_reshuffled()
    {
        _graph.Add("Shuffle", "reshuffle", null, [CoGroup()]);

        Assert.StartsWith("Transform 'Shuffle': its input 'Expand.out' is the result of a Go CoGroupByKey", Assert.Single(_graph.Problems()), StringComparison.Ordinal);
    }

    [Fact]
    public void Groups_go_straight_from_the_source_to_their_consumer_and_only_they_are_state_backed()
    {
        _graph.ParDo("Use", _graph.Group("Group", _graph.Create("Pairs", "kv(varint,iterable(bool))")), "bytes");

        var program = _graph.Plan().Only(StageKind.Groups).BundleDescriptor;
        Assert.Equal(program.Root(), program.Step("Use").Inputs["i0"]);
        Assert.Equal("kv(varint,state_backed_iterable(iterable(bool)))", program.Reads());
    }

    [Fact]
    public void Groups_that_are_also_a_side_input_never_go_to_a_sink()
    {
        var groups = _graph.Group("Group", _graph.Create("Pairs"));
        _graph.ParDo("Use", groups, "bytes");
        _graph.ParDo("View", _graph.Impulse(), sides: [groups]);

        var plan = _graph.Plan();
        Assert.Null(plan.Only(StageKind.Groups).BundleDescriptor);
        Assert.Empty(plan.StageOf("Use").Outputs);
    }

    [Fact]
    public void A_Flatten_in_a_descriptor_lists_only_inputs_that_are_there_and_each_once()
    {
        var pairs = _graph.Create("Pairs");
        _graph.ParDo("UseTwice", _graph.Flatten("Twice", [pairs, pairs]));
        _graph.ParDo("UseApart", _graph.Flatten("Apart", [pairs, _graph.Create("Other")]));

        var plan = _graph.Plan();
        Assert.Equal(["Other", "Pairs", "UseApart", "UseTwice"], plan.Stages.SelectMany(stage => stage.Steps()).Order());
        Assert.Equal(2, plan.Writers(plan.StageOf("UseTwice").InputChannel).Length);
    }

    [Fact]
    public void A_side_input_is_never_the_same_collection_as_a_main_input()
    {
        var pairs = _graph.Create("Pairs");
        _graph.ParDo("Use", pairs, sides: [pairs]);

        Assert.Distinct(_graph.Plan().StageOf("Use").BundleDescriptor.Step("Use").Inputs.Values);
    }

    [Fact]
    public void An_unlifted_combine_runs_its_expansion_as_Go_lacks_combine_grouped_values()
    {
        _graph.Windows("sessions", "session_windows", merging: true).OutputTime = Protocol.Pipelines.OutputTime.Types.Enum.EarliestInPane;
        _graph.Combine("Sum", _graph.Create("Pairs", windows: "sessions"), "varint");

        var stage = _graph.Plan().Only(StageKind.Groups);
        Assert.Equal((Sketch.Urn("pardo"), Grouping.Types.Merging.Sessions), (stage.BundleDescriptor.Step("Sum/Values").Spec.Urn, stage.Grouping.Merging));
    }

    [Fact]
    public void The_process_step_is_the_sources_sole_consumer_so_that_Go_checkpoints()
    {
        var topics = _graph.Create("Topics");
        _graph.Unbounded(_graph.Splittable("Read", topics));
        _graph.ParDo("Sibling", topics);

        var stage = _graph.Plan().Only(StageKind.Splittable);
        Assert.Equal(["Read"], stage.Steps());
        Assert.True(stage.Splittable.Unbounded);
    }

    [Theory]
    [InlineData("string_utf8", "lp(string_utf8)")]
    [InlineData("lp(custom)", "lp(go_custom)")]
    public void An_ordered_lists_spec_gets_a_length_prefix(string declared, string expected)
    {
        _graph.Stateful("Sort", _graph.Create("Pairs"), payload => payload.StateSpecs["list"] = new() { OrderedListSpec = new() { ElementCoderId = _graph.Coder(declared) } });

        var program = _graph.Plan().Only(StageKind.Stateful).BundleDescriptor;
        Assert.Equal(expected, program.Describe(program.Step("Sort").ParDo().StateSpecs["list"].OrderedListSpec.ElementCoderId));
    }

    [Theory]
    [InlineData("go")]
    [InlineData("typescript")]
    public void Custom_windows_are_refused_where_the_SDK_lacks_their_coder(string sdk)
    {
        _graph.Use("java").Windows("odd", "serialized_java", "custom");
        var windowed = _graph.Create("Pairs", windows: "odd");
        _graph.Use(sdk).ParDo("Use", windowed);

        Assert.StartsWith("Transform 'Use': its input has a custom type of window", Assert.Single(_graph.Problems()), StringComparison.Ordinal);
    }

    [Fact]
    public void Go_is_never_asked_to_merge_windows()
    {
        _graph.Windows("odd", "unknown", merging: true);
        _graph.Group("Group", _graph.Create("Pairs", windows: "odd"));

        Assert.EndsWith("only Java and Python can.", Assert.Single(_graph.Problems()), StringComparison.Ordinal);
    }

    private string CoGroup() =>
        _graph.ParDo("Expand", _graph.Group("Group", _graph.Create("Inject", "kv(string_utf8,kv(varint,bytes))")), "kv(string_utf8,iterable(lp(cogbklist(varint,bool))))");
}
