using Google.Protobuf.WellKnownTypes;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Planning.Tests;

/// <summary>Combiners, splittable DoFns and merging windows.</summary>
public class ExpansionTests
{
    private readonly Sketch _graph = new();

    [Fact]
    public void A_lifted_combine_shuffles_accumulators_and_each_step_has_its_payload_and_name()
    {
        _graph.Combine("Sum", _graph.Create("Pairs"));

        var plan = _graph.Plan();
        Assert.Equal("kv(string_utf8,lp(java_custom))", plan.Stages[0].BundleDescriptor.Writes());
        var steps = plan.Stages.SelectMany(stage => stage.BundleDescriptor.ProcessBundle.Transforms).Where(step => step.Value.Spec.Urn.Contains("combine", StringComparison.Ordinal)).ToList();
        Assert.Equal(
            [Sketch.Urn("combine_per_key_precombine"), Sketch.Urn("combine_per_key_merge_accumulators"), Sketch.Urn("combine_per_key_extract_outputs")],
            steps.Select(step => step.Value.Spec.Urn));
        Assert.All(steps, step => Assert.Equal((_graph.Parts.Transforms["Sum"].Spec.Payload, "Sum"), (step.Value.Spec.Payload, plan.Origins[step.Key].UniqueName)));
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
        var strategy = _graph.Windows("w", variant == "sessions" ? "session_windows" : "fixed_windows", merging: variant == "sessions");
        var early = new Trigger { AfterEndOfWindow = new() { EarlyFirings = variant == "count" ? Sketch.AfterCount(2) : new Trigger { AfterProcessingTime = new() } } };
        strategy.Trigger = variant is "count" or "early and accumulating" or "early and discarding" ? early : strategy.Trigger;
        strategy.AccumulationMode = variant is "count" or "early and accumulating" ? AccumulationMode.Types.Enum.Accumulating : strategy.AccumulationMode;
        strategy.OutputTime = variant == "earliest" ? OutputTime.Types.Enum.EarliestInPane : strategy.OutputTime;
        strategy.ClosingBehavior = ClosingBehavior.Types.Enum.EmitAlways;
        strategy.AllowedLateness = variant == "empty closing pane" ? 1 : 0;
        _graph.Combine("Sum", _graph.Create("Pairs", windows: "w"), sides: variant == "side input" ? [_graph.Create("Side")] : null);

        Assert.Equal(lifted ? ["Sum/Merge", "Sum/ExtractOutputs"] : ["Sum/Values"], _graph.Plan().Only(StageKind.Groups).Steps());
    }

    [Fact]
    public void A_combine_that_the_SDK_lifted_is_not_lifted_again()
    {
        var pairs = _graph.Create("Pairs");
        var payload = new CombinePayload { AccumulatorCoderId = _graph.Coder("varint") };
        var grouped = _graph.Group("G", _graph.Add("Pre", "combine_per_key_precombine", payload, [pairs]));
        var merged = _graph.Add("Merge", "combine_per_key_merge_accumulators", payload, [grouped], Sketch.Pairs);
        _graph.Wrap("Sum", 4, "combine_per_key", payload, pairs, _graph.Add("Extract", "combine_per_key_extract_outputs", payload, [merged]));

        Assert.Equal(["Pairs", "Pre", "Merge", "Extract"], _graph.Plan().Stages.SelectMany(stage => stage.Steps()));
    }

    [Fact]
    public void A_combine_with_no_expansion_that_cannot_be_lifted_shuffles_one_accumulator_for_each_element()
    {
        _graph.Windows("counted").Trigger = Sketch.AfterCount(3);
        _graph.Combine("Sum", _graph.Create("Pairs", windows: "counted"));
        _graph.Parts.Transforms["Sum"].Subtransforms.Clear();

        Assert.Equal(Sketch.Urn("combine_per_key_convert_to_accumulators"), _graph.Plan().Stages[0].BundleDescriptor.Step("Sum/Precombine").Spec.Urn);
    }

    [Fact]
    public void A_splittable_DoFn_is_split_upstream_and_processed_in_a_stage_of_its_own()
    {
        _graph.ParDo("Use", _graph.Splittable("Read", _graph.Create("Files", "string_utf8")));

        var plan = _graph.Plan();
        Assert.Equal(["Files", "Read/PairWithRestriction", "Read/SplitAndSize"], plan.Stages[0].Steps());
        Assert.Equal("kv(string_utf8,java_custom)", plan.Stages[0].BundleDescriptor.CoderOf("Read/PairWithRestriction.out"));
        Assert.Equal("kv(kv(string_utf8,lp(java_custom)),double)", plan.Stages[1].BundleDescriptor.Reads());
        Assert.Equal(new Splittable { TransformId = "Read" }, plan.Stages[1].Splittable);
    }

    [Fact]
    public void Every_step_of_an_unbounded_splittable_DoFn_keeps_its_side_inputs()
    {
        _graph.Unbounded(_graph.Splittable("Read", _graph.Create("Topics"), sides: [_graph.Create("Side")]));

        var plan = _graph.Plan();
        var (split, process) = (plan.StageOf("Read/SplitAndSize"), plan.Only(StageKind.Splittable));
        Assert.Equal(["Read/PairWithRestriction", "Read/SplitAndSize"], split.Steps());
        Assert.Equal((2, 1, true), (split.SideInputs.Count, process.SideInputs.Count, plan.Unbounded));
        var truncate = process.Splittable.Truncate.ProcessBundle.Transforms[process.SideInputs[0].TransformId];
        Assert.Equal((Sketch.Urn("sdf_truncate_sized_restrictions"), 2), (truncate.Spec.Urn, truncate.Inputs.Count));
    }

    [Theory]
    [InlineData("session_windows", MergeStatus.Types.Enum.NeedsMerge, Merging.Sessions)]
    [InlineData("session_windows", MergeStatus.Types.Enum.AlreadyMerged, Merging.None)]
    [InlineData("serialized_java", MergeStatus.Types.Enum.NeedsMerge, Merging.Custom)]
    [InlineData("serialized_java", MergeStatus.Types.Enum.AlreadyMerged, Merging.None)]
    [InlineData("serialized_java", MergeStatus.Types.Enum.NonMerging, Merging.None)]
    public void Only_the_SDKs_own_window_functions_are_merged_by_it(string function, MergeStatus.Types.Enum status, Merging expected)
    {
        var strategy = _graph.Windows("w", function);
        strategy.MergeStatus = status;
        _graph.Group("Group", _graph.Create("Pairs", windows: "w"));

        var grouping = _graph.Plan().Only(StageKind.Groups).Grouping;
        Assert.Equal(expected, grouping.Merging);
        Assert.Equal(expected == Merging.Custom ? strategy.WindowFn.ToByteString() : null, grouping.MergeWindows?.Step("Group/MergeWindows").Spec.Payload);
    }

    [Theory]
    [InlineData(116)]
    [InlineData(200)]
    [InlineData(9000)]
    public void A_pickled_window_function_reads_as_its_wrapper_and_as_lenient_base64(int length)
    {
        var pickle = new BytesValue { Value = ByteString.CopyFromUtf8(new string('A', length)) };
        _graph.Use("python").Windows("w", "pickled_python", merging: true).WindowFn.Payload = pickle.ToByteString();
        _graph.Group("Group", _graph.Create("Pairs", windows: "w"));

        var step = _graph.Plan().Only(StageKind.Groups).Grouping.MergeWindows.Step("Group/MergeWindows");
        var payload = FunctionSpec.Parser.ParseFrom(step.Spec.Payload).Payload;
        Assert.Equal(pickle, BytesValue.Parser.ParseFrom(payload));
        Assert.Equal(pickle.Value, payload.Where(one => one is >= (byte)'+' and <= (byte)'z'));
    }
}
