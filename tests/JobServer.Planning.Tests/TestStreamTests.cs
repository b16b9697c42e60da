using JobServer.Model;

namespace JobServer.Planning.Tests;

/// <summary>How a TestStream's events, which its SDK has already encoded, become those of the plan.</summary>
public class TestStreamTests
{
    /// <summary>The timestamp 5, a list of one global window, and the no-firing pane.</summary>
    private const string WindowedValueHeader = "8000000000000005" + "00000001" + "0F";

    [Theory]
    [InlineData("java", "string_utf8", "string_utf8", "6869", "string_utf8", "026869")]
    [InlineData("java", "varint", "varint", "8001", "varint", "8001")]
    [InlineData("java", "custom", "custom", "0102", "lp(java_custom)", "020102")]
    [InlineData("java", "kv(varint,string_utf8)", "kv(varint,string_utf8)", "076869", "lp(kv(varint,string_utf8))", "03076869")]
    [InlineData("python", "custom", "string_utf8", "04026869", "lp(python_custom)", "0404026869")]
    [InlineData("go", "string_utf8", "string_utf8", "026869", "string_utf8", "026869")]
    [InlineData("go", "custom", "lp(custom)", "012A", "lp(go_custom)", "012A")]
    [InlineData("go", "row", "row", "010007", "lp(row)", "03010007")]
    public void Elements_are_put_in_an_encoding_that_their_SDK_reads_back(
        string sdk,
        string payloadCoder,
        string outputCoder,
        string submittedHex,
        string expectedCoder,
        string expectedHex)
    {
        var builder = new PipelineProtoBuilder(sdk);
        var mainTag = sdk == "python" ? "None" : "";
        var stream = builder.TestStream(payloadCoder, outputCoder, SubmittedEvents.AddElement(mainTag, submittedHex));
        builder.ParDo("Use", stream);

        var plan = builder.PlanAndCheck();

        var encoded = plan.TestStreams.Single().Events.Single().Elements.Encoded;
        Assert.Equal(expectedCoder, plan.Stages.Single().BundleDescriptor.SourceCoder());
        Assert.Equal(WindowedValueHeader + expectedHex, Convert.ToHexString(encoded.Span));
    }

    [Fact]
    public void The_SDK_recodes_elements_whose_key_is_hidden()
    {
        var builder = new PipelineProtoBuilder("python");
        var stream = builder.TestStream("custom", "kv(custom,custom)", SubmittedEvents.AddElement("None", "00"));
        builder.Stateful("Count", stream);

        var plan = builder.PlanAndCheck();

        var descriptor = plan.SingleStage(StageKind.TestStream).BundleDescriptor;
        Assert.Equal("lp(python_custom)", descriptor.SourceCoder());
        Assert.Equal("kv(lp(python_custom),lp(python_custom))", descriptor.SinkCoder());
    }

    [Fact]
    public void Another_SDK_is_not_given_elements_in_the_payloads_coder()
    {
        var builder = new PipelineProtoBuilder("python");
        var stream = builder.TestStream("custom", "string_utf8");
        builder.UseSdk("java");
        builder.ParDo("Use", stream);

        var plan = builder.PlanAndCheck();

        Assert.Equal(["python", "java"], plan.Stages.Select(stage => stage.BundleDescriptor.EnvironmentId));
        Assert.Equal(["lp(python_custom)", "string_utf8"], plan.Stages.Select(stage => stage.BundleDescriptor.SourceCoder()));
    }

    [Fact]
    public void Each_output_has_a_stage_and_its_own_events()
    {
        var builder = new PipelineProtoBuilder("python");
        var main = builder.TestStream(
            "varint",
            "varint",
            SubmittedEvents.AddElement("numbers", "01"),
            SubmittedEvents.AdvanceWatermark("None", long.MaxValue),
            SubmittedEvents.AdvanceProcessingTime(7));
        builder.Components.Pcollections["numbers"] = new PCollection(builder.Components.Pcollections[main]) { UniqueName = "numbers" };
        var outputs = builder.Components.Transforms["Stream"].Outputs;
        outputs.Clear();
        outputs["None"] = main;
        outputs["numbers"] = "numbers";

        var plan = builder.PlanAndCheck();

        var events = plan.TestStreams.Single().Events;
        Assert.Equal("numbers", plan.Stages[events[0].Elements.Stage].Key);
        Assert.Equal(main, plan.Stages[events[1].Watermark.Stage].Key);
        Assert.Equal(EventTime.Max, events[1].Watermark.Millis);
        Assert.Equal(7, events[2].AdvanceProcessingMillis);
        Assert.True(plan.Unbounded);
    }

    [Fact]
    public void An_endpoint_and_bad_events_are_refused()
    {
        var builder = new PipelineProtoBuilder();
        var payload = new TestStreamPayload
        {
            CoderId = builder.Coder("varint"),
            Endpoint = new() { Url = "localhost:1" },
            Events =
            {
                SubmittedEvents.AddElement("other", "01"),
                SubmittedEvents.AddElement("", "80"),
                new TestStreamPayload.Types.Event(),
                SubmittedEvents.AdvanceProcessingTime(-1),
            },
        };
        builder.Primitive("Stream", "teststream", payload, [], "varint");

        var problems = builder.PlanExpectingRefusal();

        Assert.Equal(
            [
                "Transform 'Stream': a TestStream that reads from an endpoint is not supported. List its events in the pipeline.",
                "Transform 'Stream': it has an event for 'other', which is not one of its outputs.",
                "Transform 'Stream': it has an element that its coder cannot have written.",
                "Transform 'Stream': it has an event of a kind that this runner does not know.",
                "Transform 'Stream': it moves processing time backwards.",
            ],
            problems);
    }
}
