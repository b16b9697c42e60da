using Google.Protobuf.WellKnownTypes;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Planning.Tests;

/// <summary>Combiner lifting, splittable DoFn expansion, and the merging of windows.</summary>
public class ExpansionTests
{
    private readonly PipelineProtoBuilder _builder = new();

    [Fact]
    public void A_lifted_combine_shuffles_accumulators_and_each_step_has_its_payload_and_name()
    {
        _builder.CombinePerKey("Sum", _builder.Create("Pairs"));

        var plan = _builder.PlanAndCheck();

        var combineTransforms = plan.Stages
            .SelectMany(stage => stage.BundleDescriptor.ProcessBundle.Transforms)
            .Where(entry => entry.Value.Spec.Urn.Contains("combine", StringComparison.Ordinal))
            .ToList();
        string[] expectedUrns =
        [
            PipelineProtoBuilder.Urn("combine_per_key_precombine"),
            PipelineProtoBuilder.Urn("combine_per_key_merge_accumulators"),
            PipelineProtoBuilder.Urn("combine_per_key_extract_outputs"),
        ];
        Assert.Equal("kv(string_utf8,lp(java_custom))", plan.Stages[0].BundleDescriptor.SinkCoder());
        Assert.Equal(expectedUrns, combineTransforms.Select(entry => entry.Value.Spec.Urn));
        foreach (var (id, transform) in combineTransforms)
        {
            Assert.Equal(_builder.Components.Transforms["Sum"].Spec.Payload, transform.Spec.Payload);
            Assert.Equal("Sum", plan.Origins[id].UniqueName);
        }
    }

    [Theory]
    [InlineData("default", true)]
    [InlineData("early and accumulating", true)]
    [InlineData("early and discarding", false)]
    [InlineData("empty closing pane", false)]
    [InlineData("count", false)]
    [InlineData("earliest", false)]
    [InlineData("sessions", true)]
    [InlineData("side input", false)]
    public void A_combine_is_lifted_only_where_its_result_is_the_same(string variant, bool lifted)
    {
        AddWindowsFor(variant);
        var pairs = _builder.Create("Pairs", windows: "w");
        string[] sideInputs = variant == "side input" ? [_builder.Create("Side")] : [];
        _builder.CombinePerKey("Sum", pairs, sideInputs: sideInputs);

        var plan = _builder.PlanAndCheck();

        string[] expected = lifted ? ["Sum/Merge", "Sum/ExtractOutputs"] : ["Sum/Values"];
        Assert.Equal(expected, plan.SingleStage(StageKind.Groups).TransformNames());
    }

    [Fact]
    public void A_combine_that_the_SDK_lifted_is_not_lifted_again()
    {
        var pairs = _builder.Create("Pairs");
        var payload = new CombinePayload { AccumulatorCoderId = _builder.Coder("varint") };
        var precombined = _builder.Primitive("Pre", "combine_per_key_precombine", payload, [pairs]);
        var grouped = _builder.GroupByKey("G", precombined);
        var merged = _builder.Primitive("Merge", "combine_per_key_merge_accumulators", payload, [grouped], PipelineProtoBuilder.PairCoder);
        var sums = _builder.Primitive("Extract", "combine_per_key_extract_outputs", payload, [merged]);
        _builder.Composite("Sum", subtransformCount: 4, "combine_per_key", payload, pairs, sums);

        var plan = _builder.PlanAndCheck();

        Assert.Equal(["Pairs", "Pre", "Merge", "Extract"], plan.TransformNames());
    }

    [Fact]
    public void A_combine_with_no_expansion_that_cannot_be_lifted_shuffles_one_accumulator_for_each_element()
    {
        _builder.Windows("counted").Trigger = PipelineProtoBuilder.AfterCount(3);
        _builder.CombinePerKey("Sum", _builder.Create("Pairs", windows: "counted"));
        _builder.Components.Transforms["Sum"].Subtransforms.Clear();

        var plan = _builder.PlanAndCheck();

        var precombine = plan.Stages[0].BundleDescriptor.Transform("Sum/Precombine");
        Assert.Equal(PipelineProtoBuilder.Urn("combine_per_key_convert_to_accumulators"), precombine.Spec.Urn);
    }

    [Fact]
    public void A_splittable_DoFn_is_split_upstream_and_processed_in_a_stage_of_its_own()
    {
        var files = _builder.Create("Files", "string_utf8");
        _builder.ParDo("Use", _builder.Splittable("Read", files));

        var plan = _builder.PlanAndCheck();

        var split = plan.Stages[0];
        Assert.Equal(["Files", "Read/PairWithRestriction", "Read/SplitAndSize"], split.TransformNames());
        Assert.Equal("kv(string_utf8,java_custom)", split.BundleDescriptor.CoderOf("Read/PairWithRestriction.out"));

        var process = plan.Stages[1];
        Assert.Equal("kv(kv(string_utf8,lp(java_custom)),double)", process.BundleDescriptor.SourceCoder());
        Assert.Equal(new Splittable { TransformId = "Read" }, process.Splittable);
    }

    [Fact]
    public void Every_step_of_an_unbounded_splittable_DoFn_keeps_its_side_inputs()
    {
        var topics = _builder.Create("Topics");
        var records = _builder.Splittable("Read", topics, sideInputs: [_builder.Create("Side")]);
        _builder.MarkUnbounded(records);

        var plan = _builder.PlanAndCheck();

        Assert.True(plan.Unbounded);
        var split = plan.StageRunning("Read/SplitAndSize");
        Assert.Equal(["Read/PairWithRestriction", "Read/SplitAndSize"], split.TransformNames());
        Assert.Equal(2, split.SideInputs.Count);

        var process = plan.SingleStage(StageKind.Splittable);
        var sideInput = Assert.Single(process.SideInputs);
        var truncate = process.Splittable.Truncate.ProcessBundle.Transforms[sideInput.TransformId];
        Assert.Equal(PipelineProtoBuilder.Urn("sdf_truncate_sized_restrictions"), truncate.Spec.Urn);
        Assert.Equal(2, truncate.Inputs.Count);
    }

    [Theory]
    [InlineData("session_windows", MergeStatus.Types.Enum.NeedsMerge, Merging.Sessions)]
    [InlineData("session_windows", MergeStatus.Types.Enum.AlreadyMerged, Merging.None)]
    [InlineData("serialized_java", MergeStatus.Types.Enum.NeedsMerge, Merging.Custom)]
    [InlineData("serialized_java", MergeStatus.Types.Enum.AlreadyMerged, Merging.None)]
    [InlineData("serialized_java", MergeStatus.Types.Enum.NonMerging, Merging.None)]
    public void Only_the_SDKs_own_window_functions_are_merged_by_it(string function, MergeStatus.Types.Enum status, Merging expected)
    {
        var strategy = _builder.Windows("w", function);
        strategy.MergeStatus = status;
        _builder.GroupByKey("Group", _builder.Create("Pairs", windows: "w"));

        var plan = _builder.PlanAndCheck();

        var grouping = plan.SingleStage(StageKind.Groups).Grouping;
        var expectedPayload = expected == Merging.Custom ? strategy.WindowFn.ToByteString() : null;
        Assert.Equal(expected, grouping.Merging);
        Assert.Equal(expectedPayload, grouping.MergeWindows?.Transform("Group/MergeWindows").Spec.Payload);
    }

    [Theory]
    [InlineData(116)]
    [InlineData(200)]
    [InlineData(9000)]
    public void A_pickled_window_function_reads_as_its_wrapper_and_as_lenient_base64(int length)
    {
        var pickle = new BytesValue { Value = ByteString.CopyFromUtf8(new string('A', length)) };
        _builder.UseSdk("python");
        _builder.Windows("w", "pickled_python", merging: true).WindowFn.Payload = pickle.ToByteString();
        _builder.GroupByKey("Group", _builder.Create("Pairs", windows: "w"));

        var plan = _builder.PlanAndCheck();

        var mergeWindows = plan.SingleStage(StageKind.Groups).Grouping.MergeWindows.Transform("Group/MergeWindows");
        var payload = FunctionSpec.Parser.ParseFrom(mergeWindows.Spec.Payload).Payload;
        var possibleBase64Digits = payload.Where(character => character is >= (byte)'+' and <= (byte)'z');
        Assert.Equal(pickle, BytesValue.Parser.ParseFrom(payload));
        Assert.Equal(pickle.Value, possibleBase64Digits);
    }

    private static Trigger WithEarlyFirings(Trigger early) => new() { AfterEndOfWindow = new() { EarlyFirings = early } };

    /// <summary>Adds the windowing strategy "w".</summary>
    private void AddWindowsFor(string variant)
    {
        var strategy = variant == "sessions" ? _builder.Windows("w", "session_windows", merging: true) : _builder.Windows("w");
        strategy.ClosingBehavior = ClosingBehavior.Types.Enum.EmitAlways;
        switch (variant)
        {
            case "early and accumulating":
                strategy.Trigger = WithEarlyFirings(new Trigger { AfterProcessingTime = new() });
                strategy.AccumulationMode = AccumulationMode.Types.Enum.Accumulating;
                break;
            case "early and discarding":
                strategy.Trigger = WithEarlyFirings(new Trigger { AfterProcessingTime = new() });
                break;
            case "empty closing pane":
                strategy.AllowedLateness = 1;
                break;
            case "count":
                strategy.Trigger = WithEarlyFirings(PipelineProtoBuilder.AfterCount(2));
                strategy.AccumulationMode = AccumulationMode.Types.Enum.Accumulating;
                break;
            case "earliest":
                strategy.OutputTime = OutputTime.Types.Enum.EarliestInPane;
                break;
        }
    }
}
