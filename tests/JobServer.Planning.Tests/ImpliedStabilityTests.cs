namespace JobServer.Planning.Tests;

/// <summary>Which stages of a stream get stable input without asking for it.</summary>
public class ImpliedStabilityTests
{
    private readonly PipelineProtoBuilder _builder = new();

    [Theory]
    [InlineData("reshuffle")]
    [InlineData("redistribute_by_key")]
    [InlineData("redistribute_arbitrarily")]
    public void The_DoFns_after_a_Reshuffle_share_a_stable_stage_that_has_its_name(string urn)
    {
        var shuffled = _builder.Reshuffle("Shuffle", Source(), urn);
        _builder.ParDo("Write", _builder.ParDo("Format", shuffled));
        _builder.ParDo("Log", shuffled);

        Assert.Equal(["Shuffle"], StableStages());
    }

    [Fact]
    public void A_Redistribute_that_allows_duplicates_is_not_made_stable()
    {
        var shuffled = _builder.Reshuffle("Shuffle", Source(), "redistribute_arbitrarily");
        var payload = new RedistributePayload { AllowDuplicates = true };
        _builder.Components.Transforms["Shuffle"].Spec.Payload = payload.ToByteString();
        _builder.ParDo("Write", shuffled);

        Assert.Empty(StableStages());
    }

    [Fact]
    public void A_bounded_part_of_a_stream_is_not_made_stable()
    {
        var shuffled = _builder.Reshuffle("Shuffle", _builder.Create("Table"));
        var table = _builder.ParDo("Index", _builder.GroupByKey("Group", _builder.ParDo("Parse", shuffled)));
        _builder.ParDo("Join", Source(), sideInputs: [table]);

        Assert.Empty(StableStages());
    }

    [Fact]
    public void Nothing_is_made_stable_for_a_WindowFn_or_a_combine()
    {
        var windowed = _builder.Primitive("Window", "window_into", new WindowIntoPayload(), [_builder.Reshuffle("Shuffle", Source())]);
        _builder.ParDo("Write", _builder.CombinePerKey("Sum", windowed));

        Assert.Empty(StableStages());
    }

    [Fact]
    public void Of_several_shuffles_in_a_row_only_the_last_is_made_stable()
    {
        var groups = _builder.GroupByKey("Group", _builder.Reshuffle("First", Source()));
        _builder.ParDo("Write", _builder.Reshuffle("Third", _builder.Reshuffle("Second", groups)));

        Assert.Equal(["Third"], StableStages());
    }

    [Fact]
    public void A_Reshuffle_is_made_stable_through_a_Flatten()
    {
        _builder.ParDo("Write", _builder.Flatten("Both", [_builder.Reshuffle("Shuffle", Source()), _builder.Create("Other")]));

        Assert.Equal(["Both"], StableStages());
    }

    [Fact]
    public void A_DoFn_that_starts_a_stage_anyway_keeps_its_key_after_a_Reshuffle()
    {
        var shuffled = _builder.Reshuffle("Shuffle", Source());
        _builder.Stateful("Count", shuffled);
        _builder.ParDo("Join", shuffled, sideInputs: [_builder.Create("Table")]);

        Assert.Equal(["Count", "Join"], StableStages());
    }

    [Theory]
    [InlineData("apache_beam.io.fileio.WriteToFiles", new[] { "Sink/Group files", "Sink/Group lines" })]
    [InlineData("apache_beam.io.iobase.WriteImpl", new[] { "Sink/Group lines" })]
    public void Panes_are_made_stable_except_between_the_write_and_the_rename_of_Pythons_Write(string pythonClass, string[] expected)
    {
        var source = Source();
        var files = _builder.ParDo("Sink/Write", _builder.GroupByKey("Sink/Group lines", source), PipelineProtoBuilder.PairCoder);
        var names = _builder.ParDo("Sink/Rename", _builder.GroupByKey("Sink/Group files", files));
        _builder.Composite("Sink", subtransformCount: 4, "generic_composite", payload: null, source, names);
        _builder.Components.Transforms["Sink"].Annotations["python_type"] = ByteString.CopyFromUtf8(pythonClass);

        Assert.Equal(expected, StableStages());
    }

    [Theory]
    [InlineData("group_into_batches")]
    [InlineData("group_into_batches_with_sharded_key")]
    public void GroupIntoBatches_is_made_stable_and_another_stateful_DoFn_is_not(string urn)
    {
        var source = Source();
        _builder.Composite("Batch", subtransformCount: 1, urn, payload: null, source, _builder.Stateful("Batch/Buffer", source));
        _builder.Stateful("Count", source);

        Assert.Equal(["Batch/Buffer"], StableStages());
    }

    private string Source() => _builder.MarkUnbounded(_builder.Create("Source"));

    private List<string> StableStages() =>
        [.. _builder.PlanAndCheck().Stages.Where(stage => stage.ImpliedStableInput).Select(stage => stage.Key).Order()];
}
