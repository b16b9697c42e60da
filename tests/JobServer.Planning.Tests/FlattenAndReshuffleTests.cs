namespace JobServer.Planning.Tests;

/// <summary>Flatten, Reshuffle and Redistribute, which normally become channels and need no stage.</summary>
public class FlattenAndReshuffleTests
{
    private const string PairCoder = PipelineProtoBuilder.PairCoder;

    private readonly PipelineProtoBuilder _builder = new();

    [Fact]
    public void A_Flatten_has_its_producers_write_its_readers_channel_once_for_each_use()
    {
        var a = _builder.Create("A");
        var b = _builder.Create("B");
        var inner = _builder.Flatten("Inner", [a, b]);
        _builder.GroupByKey("Group", _builder.Flatten("Outer", [inner, a]));

        var plan = _builder.PlanAndCheck();

        Assert.Equal(3, plan.Stages.Count);
        Assert.Equal(["A/Impulse", "A/Impulse", "B/Impulse"], plan.WritersOf(channel: 0).Select(stage => stage.Key));
        Assert.Equal(["Group", "Outer", "Inner"], plan.SingleStage(StageKind.Groups).TransformIds);
    }

    [Fact]
    public void A_Flatten_of_nothing_is_a_channel_with_no_writers()
    {
        _builder.ParDo("Use", _builder.Flatten("Nothing", []));

        var plan = _builder.PlanAndCheck();

        Assert.Empty(plan.WritersOf(plan.Stages.Single().InputChannel));
    }

    [Fact]
    public void A_Flatten_within_one_stage_runs_in_the_harness()
    {
        var pairs = _builder.Create("Pairs");
        var a = _builder.ParDo("A", pairs);
        var b = _builder.ParDo("B", pairs);
        _builder.ParDo("Use", _builder.Flatten("Both", [a, b]));

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["Pairs", "A", "B", "Both", "Use"], plan.Stages.Single().TransformNames());
    }

    [Fact]
    public void An_input_of_another_SDK_is_recoded_by_one_that_knows_the_Flattens_coder()
    {
        var fromJava = _builder.Create("Java", "string_utf8");
        _builder.UseSdk("python");
        var fromPython = _builder.Create("Python", "custom");
        _builder.ParDo("Use", _builder.Flatten("Both", [fromPython, fromJava]));

        var plan = _builder.PlanAndCheck();

        var descriptor = plan.StageRunning("Both/Recode").BundleDescriptor;
        Assert.Equal("python", descriptor.EnvironmentId);
        Assert.Equal("string_utf8", descriptor.SourceCoder());
        Assert.Equal("lp(python_custom)", descriptor.SinkCoder());
    }

    [Fact]
    public void An_Impulse_is_recoded_too()
    {
        var custom = _builder.Create("A", "custom");
        _builder.ParDo("Use", _builder.Flatten("Both", [custom, _builder.Impulse()]));

        var plan = _builder.PlanAndCheck();

        var stage = plan.StageRunning("Both/Recode");
        Assert.Equal(StageKind.Impulse, stage.Kind);
        Assert.Equal("bytes", stage.BundleDescriptor.SourceCoder());
        Assert.Equal("lp(java_custom)", stage.BundleDescriptor.SinkCoder());
    }

    [Fact]
    public void Coders_that_differ_only_in_their_ids_need_no_recoding()
    {
        var a = _builder.Create("A", "custom");
        var b = _builder.Create("B");
        _builder.Components.Coders["twin"] = _builder.Components.Coders["java_custom"].Clone();
        _builder.Components.Pcollections[b].CoderId = "twin";
        _builder.ParDo("Use", _builder.Flatten("Both", [a, b]));

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["A", "B", "Use"], plan.TransformNames());
    }

    [Theory]
    [InlineData("java", "reshuffle", PairCoder, ChannelKind.Keyed)]
    [InlineData("java", "reshuffle", "bytes", ChannelKind.Spread)]
    [InlineData("java", "redistribute_by_key", PairCoder, ChannelKind.Keyed)]
    [InlineData("java", "redistribute_arbitrarily", PairCoder, ChannelKind.Spread)]
    [InlineData("python", "reshuffle", PairCoder, ChannelKind.Spread)]
    [InlineData("python", "redistribute_by_key", PairCoder, ChannelKind.Keyed)]
    [InlineData("go", "reshuffle", PairCoder, ChannelKind.Spread)]
    public void A_Reshuffle_is_a_channel_that_is_keyed_if_its_expansion_is(string sdk, string urn, string coder, ChannelKind expected)
    {
        _builder.UseSdk(sdk);
        var input = _builder.Create("Input", coder);
        _builder.ParDo("Use", _builder.Reshuffle("Shuffle", input, urn));

        var plan = _builder.PlanAndCheck();

        Assert.Equal(expected, plan.Channels.Single().Kind);
        Assert.Equal(["Input", "Use"], plan.TransformNames());
    }

    [Theory]
    [InlineData("redistribute_by_key", "redistribute_arbitrarily", ChannelKind.Spread)]
    [InlineData("redistribute_arbitrarily", "redistribute_by_key", ChannelKind.Keyed)]
    public void Of_two_Reshuffles_the_last_decides(string firstUrn, string lastUrn, ChannelKind expected)
    {
        var reshuffled = _builder.Reshuffle("First", _builder.Create("Pairs"), firstUrn);
        _builder.ParDo("Use", _builder.Reshuffle("Last", reshuffled, lastUrn));

        var plan = _builder.PlanAndCheck();

        Assert.Equal(expected, plan.Channels.Single().Kind);
    }

    [Fact]
    public void A_Reshuffle_before_a_keyed_reader_costs_nothing()
    {
        var reshuffled = _builder.Reshuffle("Shuffle", _builder.Create("Pairs"));
        _builder.Stateful("Count", reshuffled);

        var plan = _builder.PlanAndCheck();

        Assert.Equal(ChannelKind.Keyed, plan.Channels.Single().Kind);
    }

    [Theory]
    [InlineData("redistribute_by_key", ChannelKind.Keyed)]
    [InlineData("redistribute_arbitrarily", ChannelKind.Spread)]
    public void A_Reshuffle_still_holds_after_a_Flatten(string urn, ChannelKind expected)
    {
        var plain = _builder.Create("A");
        var reshuffled = _builder.Reshuffle("Shuffle", _builder.Create("B"), urn);
        _builder.ParDo("Use", _builder.Flatten("Both", [plain, reshuffled]));

        var plan = _builder.PlanAndCheck();

        Assert.Equal(expected, plan.Channels.Single().Kind);
    }

    [Fact]
    public void Flattens_that_double_at_each_level_get_stages_in_place_of_exponential_wiring()
    {
        var doubled = _builder.Create("Pairs");
        for (var i = 0; i < 200; i++)
        {
            doubled = _builder.Flatten($"Twice{i}", [doubled, doubled]);
        }

        _builder.ParDo("Use", doubled);

        var plan = _builder.PlanAndCheck();

        Assert.InRange(plan.Stages.Count, 10, 50);
        Assert.All(plan.Stages.SelectMany(stage => stage.Outputs), output => Assert.InRange(output.Channels.Count, 1, 512));
    }
}
