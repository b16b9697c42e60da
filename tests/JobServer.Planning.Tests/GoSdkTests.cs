namespace JobServer.Planning.Tests;

/// <summary>What Go's harness requires of a plan.</summary>
public class GoSdkTests
{
    private readonly PipelineProtoBuilder _builder = new("go");

    [Fact]
    public void Local_tags_are_kept_as_Go_orders_inputs_and_outputs_by_them()
    {
        var impulse = _builder.Impulse();
        _builder.ParDo("Use", impulse, sideInputs: [_builder.Create("Zebra", "bool"), _builder.Create("Ant", "varint")]);
        _builder.Components.Pcollections["second"] = _builder.Components.Pcollections["Use.out"].Clone();
        _builder.Components.Transforms["Use"].Outputs["i1"] = "second";

        var plan = _builder.PlanAndCheck();

        var descriptor = plan.StageRunning("Use").BundleDescriptor;
        var use = descriptor.Transform("Use");
        Assert.Equal("bytes", descriptor.CoderOf(use.Inputs["i0"]));
        Assert.Equal("bool", descriptor.CoderOf(use.Inputs["i1"]));
        Assert.Equal("varint", descriptor.CoderOf(use.Inputs["i2"]));
        Assert.Equal("Use.out", use.Outputs["i0"]);
        Assert.Equal("second", use.Outputs["i1"]);
    }

    [Fact]
    public void A_custom_coder_keeps_its_one_length_prefix_and_a_row_gets_one()
    {
        _builder.GroupByKey("Group", _builder.Create("Pairs", "kv(lp(custom),nullable(row))"));

        var plan = _builder.PlanAndCheck();

        Assert.Equal("kv(lp(go_custom),nullable(lp(row)))", plan.Stages[0].BundleDescriptor.SinkCoder());
    }

    [Fact]
    public void A_DoFn_with_no_outputs_runs()
    {
        _builder.ParDo("Print", _builder.Impulse());
        _builder.Components.Transforms["Print"].Outputs.Clear();

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["Print"], plan.Stages.Single().TransformNames());
    }

    [Fact]
    public void A_CoGBKs_expand_step_is_fused_with_its_consumers()
    {
        var joined = AddCoGroupByKey();
        _builder.ParDo("A", joined, "bytes");
        _builder.ParDo("B", joined, "bytes");

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["Expand", "A", "B"], plan.SingleStage(StageKind.Groups).TransformNames());
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void A_CoGBKs_expand_step_follows_a_consumer_that_must_wait_for_a_side_input(bool streaming)
    {
        var joined = AddCoGroupByKey();
        var first = _builder.ParDo("First", joined, "bytes");
        var side = streaming ? _builder.MarkUnbounded(_builder.Create("Side")) : first;
        _builder.ParDo("Second", joined, "bytes", [side]);

        var plan = _builder.PlanAndCheck();

        Assert.Null(plan.SingleStage(StageKind.Groups).BundleDescriptor);
        Assert.Equal(["Expand", "First"], plan.StageRunning("First").TransformNames());
        Assert.Equal(["Expand", "Second"], plan.StageRunning("Second").TransformNames());
    }

    [Fact]
    public void A_CoGBKs_result_cannot_be_reshuffled()
    {
        _builder.Primitive("Shuffle", "reshuffle", null, [AddCoGroupByKey()]);

        var problem = Assert.Single(_builder.PlanExpectingRefusal());

        const string Expected = "Transform 'Shuffle': its input 'Expand.out' is the result of a Go CoGroupByKey";
        Assert.StartsWith(Expected, problem, StringComparison.Ordinal);
    }

    [Fact]
    public void Groups_go_straight_from_the_source_to_their_consumer_and_only_they_are_state_backed()
    {
        var pairs = _builder.Create("Pairs", "kv(varint,iterable(bool))");
        _builder.ParDo("Use", _builder.GroupByKey("Group", pairs), "bytes");

        var plan = _builder.PlanAndCheck();

        var descriptor = plan.SingleStage(StageKind.Groups).BundleDescriptor;
        Assert.Equal(descriptor.RootId(), descriptor.Transform("Use").Inputs["i0"]);
        Assert.Equal("kv(varint,state_backed_iterable(iterable(bool)))", descriptor.SourceCoder());
    }

    [Fact]
    public void Groups_that_are_also_a_side_input_never_go_to_a_sink()
    {
        var groups = _builder.GroupByKey("Group", _builder.Create("Pairs"));
        _builder.ParDo("Use", groups, "bytes");
        _builder.ParDo("View", _builder.Impulse(), sideInputs: [groups]);

        var plan = _builder.PlanAndCheck();

        Assert.Null(plan.SingleStage(StageKind.Groups).BundleDescriptor);
        Assert.Empty(plan.StageRunning("Use").Outputs);
    }

    [Fact]
    public void A_Flatten_in_a_descriptor_lists_only_inputs_that_are_there_and_each_once()
    {
        var pairs = _builder.Create("Pairs");
        _builder.ParDo("UseTwice", _builder.Flatten("Twice", [pairs, pairs]));
        _builder.ParDo("UseApart", _builder.Flatten("Apart", [pairs, _builder.Create("Other")]));

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["Other", "Pairs", "UseApart", "UseTwice"], plan.TransformNames().Order());
        Assert.Equal(2, plan.WritersOf(plan.StageRunning("UseTwice").InputChannel).Count);
    }

    [Fact]
    public void A_side_input_is_never_the_same_collection_as_a_main_input()
    {
        var pairs = _builder.Create("Pairs");
        _builder.ParDo("Use", pairs, sideInputs: [pairs]);

        var plan = _builder.PlanAndCheck();

        Assert.Distinct(plan.StageRunning("Use").BundleDescriptor.Transform("Use").Inputs.Values);
    }

    [Fact]
    public void An_unlifted_combine_runs_its_expansion_as_Go_lacks_combine_grouped_values()
    {
        _builder.Windows("sessions", "session_windows", merging: true).OutputTime = OutputTime.Types.Enum.EarliestInPane;
        _builder.CombinePerKey("Sum", _builder.Create("Pairs", windows: "sessions"), "varint");

        var plan = _builder.PlanAndCheck();

        var stage = plan.SingleStage(StageKind.Groups);
        Assert.Equal(PipelineProtoBuilder.Urn("pardo"), stage.BundleDescriptor.Transform("Sum/Values").Spec.Urn);
        Assert.Equal(Grouping.Types.Merging.Sessions, stage.Grouping.Merging);
    }

    [Fact]
    public void The_process_step_is_the_sources_sole_consumer_so_that_Go_checkpoints()
    {
        var topics = _builder.Create("Topics");
        _builder.MarkUnbounded(_builder.Splittable("Read", topics));
        _builder.ParDo("Sibling", topics);

        var plan = _builder.PlanAndCheck();

        var stage = plan.SingleStage(StageKind.Splittable);
        Assert.Equal(["Read"], stage.TransformNames());
        Assert.True(stage.Splittable.Unbounded);
    }

    [Theory]
    [InlineData("string_utf8", "lp(string_utf8)")]
    [InlineData("lp(custom)", "lp(go_custom)")]
    public void An_ordered_lists_spec_gets_a_length_prefix(string declared, string expected)
    {
        var list = new StateSpec { OrderedListSpec = new() { ElementCoderId = _builder.Coder(declared) } };
        _builder.Stateful("Sort", _builder.Create("Pairs"), payload => payload.StateSpecs["list"] = list);

        var plan = _builder.PlanAndCheck();

        var descriptor = plan.SingleStage(StageKind.Stateful).BundleDescriptor;
        var plannedList = descriptor.Transform("Sort").ParDo().StateSpecs["list"].OrderedListSpec;
        Assert.Equal(expected, descriptor.DescribeCoder(plannedList.ElementCoderId));
    }

    [Theory]
    [InlineData("go")]
    [InlineData("typescript")]
    public void Custom_windows_are_refused_where_the_SDK_lacks_their_coder(string sdk)
    {
        _builder.UseSdk("java");
        _builder.Windows("odd", "serialized_java", "custom");
        var windowed = _builder.Create("Pairs", windows: "odd");
        _builder.UseSdk(sdk);
        _builder.ParDo("Use", windowed);

        var problem = Assert.Single(_builder.PlanExpectingRefusal());

        Assert.StartsWith("Transform 'Use': its input has a custom type of window", problem, StringComparison.Ordinal);
    }

    [Fact]
    public void Go_is_never_asked_to_merge_windows()
    {
        _builder.Windows("odd", "unknown", merging: true);
        _builder.GroupByKey("Group", _builder.Create("Pairs", windows: "odd"));

        var problem = Assert.Single(_builder.PlanExpectingRefusal());

        Assert.EndsWith("only Java and Python can.", problem, StringComparison.Ordinal);
    }

    /// <summary>Go's expansion: each value is tagged with the index of its input, and after the grouping they are separated.</summary>
    private string AddCoGroupByKey()
    {
        var tagged = _builder.Create("Inject", "kv(string_utf8,kv(varint,bytes))");
        var groups = _builder.GroupByKey("Group", tagged);
        return _builder.ParDo("Expand", groups, "kv(string_utf8,iterable(lp(cogbklist(varint,bool))))");
    }
}
