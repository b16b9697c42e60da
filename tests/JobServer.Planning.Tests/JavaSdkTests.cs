namespace JobServer.Planning.Tests;

/// <summary>What Java's harness requires of a plan.</summary>
public class JavaSdkTests
{
    private readonly PipelineProtoBuilder _builder = new("java");

    [Fact]
    public void No_transform_in_a_descriptor_has_subtransforms()
    {
        var pairs = _builder.Create("Pairs");
        var inner = _builder.ParDo("Inner", pairs);
        _builder.Composite("Outer", subtransformCount: 1, "combine_grouped_values", null, pairs, inner);

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["Pairs", "Inner"], plan.Stages.Single().TransformNames());
    }

    [Fact]
    public void The_input_side_inputs_and_timers_get_the_wires_coders_so_that_keys_match()
    {
        var side = _builder.Create("Side", "kv(custom,row)");
        var pairs = _builder.Create("Pairs", "kv(kv(custom,varint),custom)");
        _builder.Stateful("Count", pairs, sideInputs: [side]);

        var plan = _builder.PlanAndCheck();

        var descriptor = plan.SingleStage(StageKind.Stateful).BundleDescriptor;
        var count = descriptor.Transform("Count");
        var timerCoderId = count.ParDo().TimerFamilySpecs["timer"].TimerFamilyCoderId;
        Assert.Equal("kv(kv(lp(java_custom),varint),lp(java_custom))", descriptor.CoderOf(count.Inputs["i0"]));
        Assert.Equal("kv(lp(java_custom),lp(row))", descriptor.CoderOf(count.Inputs["i1"]));
        Assert.Equal("timer(kv(lp(java_custom),varint),global_window)", descriptor.DescribeCoder(timerCoderId));
    }

    [Fact]
    public void Output_coders_are_left_alone_as_Java_looks_for_schemas_in_them()
    {
        var rows = _builder.Create("Rows", "row");
        _builder.ParDo("Use", _builder.Reshuffle("Shuffle", rows));

        var plan = _builder.PlanAndCheck();

        var descriptor = plan.Stages[0].BundleDescriptor;
        Assert.Equal("row", descriptor.CoderOf("Rows.out"));
        Assert.Equal("lp(row)", descriptor.SinkCoder());
    }

    [Fact]
    public void A_Flattens_mismatched_input_is_recoded_in_its_producers_stage()
    {
        var matching = _builder.Create("A", "nullable(varint)");
        var mismatched = _builder.Create("B", "custom");
        _builder.ParDo("Use", _builder.Flatten("Both", [matching, mismatched]));

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["B", "Both/Recode"], plan.StageRunning("B").TransformNames());
        Assert.All(plan.WritersOf(channel: 0), stage => Assert.Equal("nullable(varint)", stage.BundleDescriptor.SinkCoder()));
    }

    [Theory]
    [InlineData("java", true)]
    [InlineData("python", false)]
    public void Custom_windows_carry_their_end_on_ports_but_are_bare_in_Javas_keys(string sdk, bool bare)
    {
        _builder.UseSdk(sdk);
        _builder.Windows("odd", "serialized", "custom");
        _builder.Stateful("Count", _builder.Create("Pairs", windows: "odd"));

        var plan = _builder.PlanAndCheck();

        var stage = plan.SingleStage(StageKind.Stateful);
        Assert.Equal($"custom_window(lp({sdk}_custom))", stage.BundleDescriptor.SourceWindowCoder());
        Assert.Equal(bare, stage.BareWindowKeys);
    }

    [Fact]
    public void Java_is_known_by_its_DoFns_when_its_image_says_nothing()
    {
        _builder.Components.Environments["java"].Capabilities.Clear();
        _builder.Create("Pairs");

        var plan = Planner.Plan(_builder.Pipeline);

        Assert.True(plan.Stages.Single().BareWindowKeys);
    }

    [Theory]
    [InlineData("java", "kv(string_utf8,state_backed_iterable(varint))")]
    [InlineData("typescript", "kv(string_utf8,iterable(varint))")]
    public void State_backed_iterables_are_only_in_ports_and_only_where_declared(string sdk, string portCoder)
    {
        _builder.UseSdk(sdk);
        _builder.ParDo("Use", _builder.GroupByKey("Group", _builder.Create("Pairs")));

        var plan = _builder.PlanAndCheck();

        var descriptor = plan.SingleStage(StageKind.Groups).BundleDescriptor;
        Assert.Equal(portCoder, descriptor.SourceCoder());
        Assert.Equal("kv(string_utf8,iterable(varint))", descriptor.CoderOf(descriptor.RootId()));
    }

    [Fact]
    public void Sharded_keys_are_read_and_param_windowed_values_are_not()
    {
        var pairs = _builder.Create("Pairs", "kv(sharded_key(custom),param_windowed_value(varint,global_window))");
        _builder.Stateful("Batch", pairs);

        var plan = _builder.PlanAndCheck();

        var sinkCoder = plan.Stages[0].BundleDescriptor.SinkCoder();
        Assert.Equal("kv(sharded_key(lp(java_custom)),lp(param_windowed_value(varint,global_window)))", sinkCoder);
    }

    [Fact]
    public void The_window_expiration_timer_is_marked_for_the_runner_to_fire()
    {
        _builder.Stateful("Count", _builder.Create("Pairs"), payload =>
        {
            payload.TimerFamilySpecs["expiry"] = payload.TimerFamilySpecs["timer"].Clone();
            payload.OnWindowExpirationTimerFamilySpec = "expiry";
        });

        var plan = _builder.PlanAndCheck();

        var families = plan.SingleStage(StageKind.Stateful).BundleDescriptor.TimerFamilies;
        Assert.Equal([("expiry", true), ("timer", false)], families.Select(family => (family.FamilyId, family.OnWindowExpiration)));
    }

    [Fact]
    public void A_leftover_create_view_needs_no_harness()
    {
        var impulse = _builder.Impulse();
        var groups = _builder.GroupByKey("Group", _builder.Create("Pairs"));
        var view = _builder.Primitive("View", "create_view", null, [groups]);
        _builder.ParDo("Use", impulse, sideInputs: [view]);

        var plan = _builder.PlanAndCheck();

        Assert.Null(plan.SingleStage(StageKind.Groups).BundleDescriptor);
    }

    [Fact]
    public void A_runners_transform_is_matched_by_URN_whatever_its_environment_or_payload()
    {
        _builder.Primitive("Start", "impulse", new FunctionSpec { Urn = "ignored" }, []);
        _builder.Components.Transforms["Start"].EnvironmentId = "java";

        var plan = _builder.PlanAndCheck();

        Assert.Null(plan.SingleStage(StageKind.Impulse).BundleDescriptor);
    }
}
