namespace JobServer.Planning.Tests;

/// <summary>Flatten, Reshuffle and Redistribute.</summary>
public class WiringTests
{
    private readonly Sketch _graph = new();

    [Fact]
    public void A_Flatten_has_its_producers_write_its_readers_channel_once_for_each_use()
    {
        var (a, b) = (_graph.Create("A"), _graph.Create("B"));
        _graph.Group("Group", _graph.Flatten("Outer", [_graph.Flatten("Inner", [a, b]), a]));

        var plan = _graph.Plan();
        Assert.Equal(3, plan.Stages.Count);
        Assert.Equal(["A/Impulse", "A/Impulse", "B/Impulse"], plan.Writers(0).Select(stage => stage.Key));
        Assert.Equal(["Group", "Outer", "Inner"], plan.Only(StageKind.Groups).TransformIds);
    }

    [Fact]
    public void A_Flatten_of_nothing_is_a_channel_with_no_writers()
    {
        _graph.ParDo("Use", _graph.Flatten("Nothing", []));

        var plan = _graph.Plan();
        Assert.Empty(plan.Writers(plan.Stages.Single().InputChannel));
    }

    [Fact]
    public void A_Flatten_within_one_stage_runs_in_the_harness()
    {
        var pairs = _graph.Create("Pairs");
        _graph.ParDo("Use", _graph.Flatten("Both", [_graph.ParDo("A", pairs), _graph.ParDo("B", pairs)]));

        Assert.Equal(["Pairs", "A", "B", "Both", "Use"], _graph.Plan().Stages.Single().Steps());
    }

    [Fact]
    public void An_input_of_another_SDK_is_recoded_by_one_that_knows_the_Flattens_coder()
    {
        var java = _graph.Create("Java", "string_utf8");
        _graph.Use("python").ParDo("Use", _graph.Flatten("Both", [_graph.Create("Python", "custom"), java]));

        var program = _graph.Plan().StageOf("Both/Recode").BundleDescriptor;
        Assert.Equal(("python", "string_utf8", "lp(python_custom)"), (program.EnvironmentId, program.Reads(), program.Writes()));
    }

    [Fact]
    public void An_Impulse_is_recoded_too()
    {
        _graph.ParDo("Use", _graph.Flatten("Both", [_graph.Create("A", "custom"), _graph.Impulse()]));

        var stage = _graph.Plan().StageOf("Both/Recode");
        Assert.Equal((StageKind.Impulse, "bytes", "lp(java_custom)"), (stage.Kind, stage.BundleDescriptor.Reads(), stage.BundleDescriptor.Writes()));
    }

    [Fact]
    public void Coders_that_differ_only_in_their_ids_need_no_recoding()
    {
        var (a, b) = (_graph.Create("A", "custom"), _graph.Create("B"));
        _graph.Parts.Coders["twin"] = _graph.Parts.Coders["java_custom"].Clone();
        _graph.Parts.Pcollections[b].CoderId = "twin";
        _graph.ParDo("Use", _graph.Flatten("Both", [a, b]));

        Assert.Equal(["A", "B", "Use"], _graph.Plan().Stages.SelectMany(stage => stage.Steps()));
    }

    [Theory]
    [InlineData("java", "reshuffle", Sketch.Pairs, ChannelKind.Keyed)]
    [InlineData("java", "reshuffle", "bytes", ChannelKind.Spread)]
    [InlineData("java", "redistribute_by_key", Sketch.Pairs, ChannelKind.Keyed)]
    [InlineData("java", "redistribute_arbitrarily", Sketch.Pairs, ChannelKind.Spread)]
    [InlineData("python", "reshuffle", Sketch.Pairs, ChannelKind.Spread)]
    [InlineData("python", "redistribute_by_key", Sketch.Pairs, ChannelKind.Keyed)]
    [InlineData("go", "reshuffle", Sketch.Pairs, ChannelKind.Spread)]
    public void A_Reshuffle_is_a_channel_that_is_keyed_if_its_expansion_is(string sdk, string urn, string coder, ChannelKind expected)
    {
        _graph.Use(sdk);
        _graph.ParDo("Use", _graph.Reshuffle("Shuffle", _graph.Create("Input", coder), urn));

        var plan = _graph.Plan();
        Assert.Equal(expected, plan.Channels.Single().Kind);
        Assert.Equal(["Input", "Use"], plan.Stages.SelectMany(stage => stage.Steps()));
    }

    [Theory]
    [InlineData("redistribute_by_key", "redistribute_arbitrarily", ChannelKind.Spread)]
    [InlineData("redistribute_arbitrarily", "redistribute_by_key", ChannelKind.Keyed)]
    public void Of_two_Reshuffles_the_last_decides(string first, string last, ChannelKind expected)
    {
        _graph.ParDo("Use", _graph.Reshuffle("Last", _graph.Reshuffle("First", _graph.Create("Pairs"), first), last));

        Assert.Equal(expected, _graph.Plan().Channels.Single().Kind);
    }

    [Fact]
    public void A_Reshuffle_before_a_keyed_reader_costs_nothing()
    {
        _graph.Stateful("Count", _graph.Reshuffle("Shuffle", _graph.Create("Pairs")));

        Assert.Equal(ChannelKind.Keyed, _graph.Plan().Channels.Single().Kind);
    }

    [Theory]
    [InlineData("redistribute_by_key", ChannelKind.Keyed)]
    [InlineData("redistribute_arbitrarily", ChannelKind.Spread)]
    public void A_Reshuffle_still_holds_after_a_Flatten(string urn, ChannelKind expected)
    {
        _graph.ParDo("Use", _graph.Flatten("Both", [_graph.Create("A"), _graph.Reshuffle("Shuffle", _graph.Create("B"), urn)]));

        Assert.Equal(expected, _graph.Plan().Channels.Single().Kind);
    }

    [Fact]
    public void Flattens_that_double_at_each_level_get_stages_in_place_of_exponential_wiring()
    {
        _graph.ParDo("Use", Enumerable.Range(0, 200).Aggregate(_graph.Create("Pairs"), (input, i) => _graph.Flatten($"Twice{i}", [input, input])));

        var plan = _graph.Plan();
        Assert.InRange(plan.Stages.Count, 10, 50);
        Assert.All(plan.Stages.SelectMany(stage => stage.Outputs), output => Assert.InRange(output.Channels.Count, 1, 512));
    }
}
