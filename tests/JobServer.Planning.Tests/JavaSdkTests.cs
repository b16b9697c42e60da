namespace JobServer.Planning.Tests;

/// <summary>What Java's harness demands.</summary>
public class JavaSdkTests
{
    private readonly Sketch _graph = new("java");

    [Fact]
    public void No_transform_in_a_descriptor_has_subtransforms()
    {
        var pairs = _graph.Create("Pairs");
        _graph.Wrap("Outer", 1, "combine_grouped_values", null, pairs, _graph.ParDo("Inner", pairs));

        Assert.Equal(["Pairs", "Inner"], _graph.Plan().Stages.Single().Steps());
    }

    [Fact]
    public void The_input_side_inputs_and_timers_get_the_wires_coders_so_that_keys_match()
    {
        var side = _graph.Create("Side", "kv(custom,row)");
        _graph.Stateful("Count", _graph.Create("Pairs", "kv(kv(custom,varint),custom)"), sides: [side]);

        var program = _graph.Plan().Only(StageKind.Stateful).BundleDescriptor;
        var count = program.Step("Count");
        Assert.Equal("kv(kv(lp(java_custom),varint),lp(java_custom))", program.CoderOf(count.Inputs["i0"]));
        Assert.Equal("kv(lp(java_custom),lp(row))", program.CoderOf(count.Inputs["i1"]));
        Assert.Equal("timer(kv(lp(java_custom),varint),global_window)", program.Describe(count.ParDo().TimerFamilySpecs["timer"].TimerFamilyCoderId));
    }

    [Fact]
    public void Output_coders_are_left_alone_as_Java_looks_for_schemas_in_them()
    {
        _graph.ParDo("Use", _graph.Reshuffle("Shuffle", _graph.Create("Rows", "row")));

        var program = _graph.Plan().Stages[0].BundleDescriptor;
        Assert.Equal(("row", "lp(row)"), (program.CoderOf("Rows.out"), program.Writes()));
    }

    [Fact]
    public void A_Flattens_mismatched_input_is_recoded_in_its_producers_stage()
    {
        _graph.ParDo("Use", _graph.Flatten("Both", [_graph.Create("A", "nullable(varint)"), _graph.Create("B", "custom")]));

        var plan = _graph.Plan();
        Assert.Equal(["B", "Both/Recode"], plan.StageOf("B").Steps());
        Assert.All(plan.Writers(0), stage => Assert.Equal("nullable(varint)", stage.BundleDescriptor.Writes()));
    }

    [Theory]
    [InlineData("java", true)]
    [InlineData("python", false)]
    public void Custom_windows_carry_their_end_on_ports_but_are_bare_in_Javas_keys(string sdk, bool bare)
    {
        _graph.Use(sdk).Windows("odd", "serialized", "custom");
        _graph.Stateful("Count", _graph.Create("Pairs", windows: "odd"));

        var stage = _graph.Plan().Only(StageKind.Stateful);
        Assert.Equal(($"custom_window(lp({sdk}_custom))", bare), (stage.BundleDescriptor.PortWindow(stage.BundleDescriptor.SourceId), stage.BareWindowKeys));
    }

    [Fact]
    public void Java_is_known_by_its_DoFns_when_its_image_says_nothing()
    {
        _graph.Parts.Environments["java"].Capabilities.Clear();
        _graph.Create("Pairs");

        Assert.True(Planner.Plan(_graph.Pipeline).Stages.Single().BareWindowKeys);
    }

    [Theory]
    [InlineData("java", "kv(string_utf8,state_backed_iterable(varint))")]
    [InlineData("typescript", "kv(string_utf8,iterable(varint))")]
    public void State_backed_iterables_are_only_in_ports_and_only_where_declared(string sdk, string port)
    {
        _graph.Use(sdk).ParDo("Use", _graph.Group("Group", _graph.Create("Pairs")));

        var program = _graph.Plan().Only(StageKind.Groups).BundleDescriptor;
        Assert.Equal((port, "kv(string_utf8,iterable(varint))"), (program.Reads(), program.CoderOf(program.Root())));
    }

    [Fact]
    public void Sharded_keys_are_read_and_param_windowed_values_are_not()
    {
        _graph.Stateful("Batch", _graph.Create("Pairs", "kv(sharded_key(custom),param_windowed_value(varint,global_window))"));

        Assert.Equal("kv(sharded_key(lp(java_custom)),lp(param_windowed_value(varint,global_window)))", _graph.Plan().Stages[0].BundleDescriptor.Writes());
    }

    [Fact]
    public void The_window_expiration_timer_is_marked_for_the_runner_to_fire()
    {
        _graph.Stateful("Count", _graph.Create("Pairs"), payload =>
        {
            payload.TimerFamilySpecs["expiry"] = payload.TimerFamilySpecs["timer"].Clone();
            payload.OnWindowExpirationTimerFamilySpec = "expiry";
        });

        var families = _graph.Plan().Only(StageKind.Stateful).BundleDescriptor.TimerFamilies;
        Assert.Equal([("expiry", true), ("timer", false)], families.Select(family => (family.FamilyId, family.OnWindowExpiration)));
    }

    [Fact]
    public void A_leftover_create_view_is_wiring()
    {
        _graph.ParDo("Use", _graph.Impulse(), sides: [_graph.Add("View", "create_view", null, [_graph.Group("Group", _graph.Create("Pairs"))])]);

        Assert.Null(_graph.Plan().Only(StageKind.Groups).BundleDescriptor);
    }

    [Fact]
    public void A_runners_transform_is_matched_by_URN_whatever_its_environment_or_payload()
    {
        _graph.Add("Start", "impulse", new FunctionSpec { Urn = "ignored" }, []);
        _graph.Parts.Transforms["Start"].EnvironmentId = "java";

        Assert.Null(_graph.Plan().Only(StageKind.Impulse).BundleDescriptor);
    }
}
