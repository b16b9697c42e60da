using System.Buffers.Binary;
using System.Text;
using JobServer.Model.Plans;
using Snappier;

namespace JobServer.Planning.Tests;

/// <summary>Which GroupByKeys store accumulators, and what their stages are given to do that.</summary>
public class StreamingCombineTests
{
    private readonly PipelineProtoBuilder _builder = new();

    [Fact]
    public void A_lifted_combine_is_given_only_a_way_to_merge()
    {
        _builder.CombinePerKey("Sum", _builder.MarkUnbounded(_builder.Create("Pairs")));

        var combining = _builder.PlanAndCheck().SingleStage(StageKind.Groups).Grouping.Combining;

        var merge = combining.MergeAccumulators.ProcessBundle.Transforms[combining.TransformId];
        Assert.Equal(PipelineProtoBuilder.Urn("combine_per_key_merge_accumulators"), merge.Spec.Urn);
        Assert.Null(combining.Precombine);
    }

    [Fact]
    public void A_combine_that_is_not_lifted_shuffles_values_and_emits_accumulators()
    {
        _builder.CombinePerKey("Sum", CountedStream());

        var plan = _builder.PlanAndCheck();

        var stage = plan.SingleStage(StageKind.Groups);
        var combining = stage.Grouping.Combining;
        Assert.Equal(PipelineProtoBuilder.PairCoder, plan.Stages[0].BundleDescriptor.SinkCoder());
        Assert.Equal(PipelineProtoBuilder.PairCoder, combining.Precombine.SourceCoder());
        Assert.Equal("kv(string_utf8,lp(java_custom))", combining.Precombine.SinkCoder());
        Assert.Equal(["Sum/Values/Merge", "Sum/Values"], stage.TransformNames());
        Assert.Equal("Sum/Values", plan.Origins[combining.TransformId].UniqueName);
        Assert.Equal(_builder.Components.Transforms["Sum/Values"].Spec, combining.EmptyPanes.Transform("Sum/Values").Spec);
    }

    [Fact]
    public void A_combine_has_all_the_traits_of_the_plain_GroupByKey_that_older_checkpoints_hold_and_one_more()
    {
        _builder.CombinePerKey("Sum", CountedStream());
        var combine = IdentityOfGrouping();
        _builder.Components.Transforms["Sum"].Spec = null;
        var plain = IdentityOfGrouping();

        Assert.True(combine.Traits.Remove("accumulator coder"));
        Assert.Equal(plain.Key, combine.Key);
        Assert.Equal(plain.Traits, combine.Traits);
    }

    [Theory]
    [InlineData("batch")]
    [InlineData("bounded branch")]
    [InlineData("side input")]
    [InlineData("second reader")]
    public void Other_GroupByKeys_keep_their_values(string variant)
    {
        _builder.Windows("counted").Trigger = PipelineProtoBuilder.AfterCount(3);
        var pairs = _builder.Create("Pairs", windows: "counted");
        if (variant != "batch")
        {
            _builder.MarkUnbounded(variant == "bounded branch" ? _builder.Create("Other") : pairs);
        }

        _builder.CombinePerKey("Sum", pairs, sideInputs: variant == "side input" ? [_builder.Create("Side")] : []);
        if (variant == "second reader")
        {
            _builder.ParDo("Print", _builder.Components.Transforms["Sum/GroupByKey"].Outputs.Values.Single());
        }

        Assert.Null(_builder.PlanAndCheck().SingleStage(StageKind.Groups).Grouping.Combining);
    }

    [Theory]
    [InlineData("org.apache.beam.sdk.transforms.Combine$CombineFn", true)]
    [InlineData("org.apache.beam.sdk.transforms.CombineWithContext$CombineFnWithContext", false)]
    public void A_Java_CombineFn_is_run_in_steps_unless_it_needs_a_context(string superclass, bool inSteps)
    {
        _builder.CombinePerKey("Sum", CountedStream());
        UseJavaCombineFn("Sum", superclass);

        var grouping = _builder.PlanAndCheck().SingleStage(StageKind.Groups).Grouping;

        Assert.Equal(inSteps, grouping.Combining is not null);
    }

    [Theory]
    [InlineData("org.apache.beam.sdk.transforms.Combine$CombineFn", true)]
    [InlineData("org.apache.beam.sdk.transforms.CombineWithContext$CombineFnWithContext", false)]
    public void A_Java_CombineFn_is_lifted_unless_it_needs_a_context(string superclass, bool isLifted)
    {
        _builder.CombinePerKey("Sum", _builder.Create("Pairs"));
        UseJavaCombineFn("Sum", superclass);

        var transforms = _builder.PlanAndCheck().SingleStage(StageKind.Groups).BundleDescriptor.ProcessBundle.Transforms.Values;

        var mergeUrn = PipelineProtoBuilder.Urn("combine_per_key_merge_accumulators");
        Assert.Equal(isLifted, transforms.Any(transform => transform.Spec.Urn == mergeUrn));
    }

    private void UseJavaCombineFn(string combine, string superclass)
    {
        var spec = _builder.Components.Transforms[combine].Spec;
        var payload = CombinePayload.Parser.ParseFrom(spec.Payload);
        payload.CombineFn = new FunctionSpec { Urn = "beam:combinefn:javasdk:v1", Payload = SnappyStream(superclass) };
        spec.Payload = payload.ToByteString();
    }

    /// <summary>The text in snappy-java's format, in blocks that are shorter than a class's name.</summary>
    private static ByteString SnappyStream(string text)
    {
        List<byte> stream = [0x82, .. "SNAPPY"u8, 0, 0, 0, 0, 1, 0, 0, 0, 1];
        foreach (var part in Encoding.UTF8.GetBytes(text).Chunk(20))
        {
            var block = Snappy.CompressToArray(part);
            var length = new byte[sizeof(int)];
            BinaryPrimitives.WriteInt32BigEndian(length, block.Length);
            stream.AddRange([.. length, .. block]);
        }

        return ByteString.CopyFrom([.. stream]);
    }

    private string CountedStream()
    {
        _builder.Windows("counted").Trigger = PipelineProtoBuilder.AfterCount(3);
        return _builder.MarkUnbounded(_builder.Create("Pairs", windows: "counted"));
    }

    private Identity IdentityOfGrouping()
    {
        var plan = _builder.PlanAndCheck();
        return CheckpointIdentities.Of(plan, plan.SingleStage(StageKind.Groups));
    }
}
