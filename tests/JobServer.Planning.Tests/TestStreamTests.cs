using Event = JobServer.Protocol.Pipelines.TestStreamPayload.Types.Event;

namespace JobServer.Planning.Tests;

public class TestStreamTests
{
    // Timestamp 5, the global window, and the no-firing pane.
    private const string Header = "8000000000000005" + "00000001" + "0F";

    [Theory]
    [InlineData("java", "string_utf8", "string_utf8", "6869", "string_utf8", "026869")]
    [InlineData("java", "varint", "varint", "8001", "varint", "8001")]
    [InlineData("java", "custom", "custom", "0102", "lp(java_custom)", "020102")]
    [InlineData("java", "kv(varint,string_utf8)", "kv(varint,string_utf8)", "076869", "lp(kv(varint,string_utf8))", "03076869")]
    [InlineData("python", "custom", "string_utf8", "04026869", "lp(python_custom)", "0404026869")]
    [InlineData("go", "string_utf8", "string_utf8", "026869", "string_utf8", "026869")]
    [InlineData("go", "custom", "lp(custom)", "012A", "lp(go_custom)", "012A")]
    [InlineData("go", "row", "row", "010007", "lp(row)", "03010007")]
    public void Elements_are_put_in_an_encoding_that_their_SDK_reads_back(string sdk, string payload, string output, string element, string port, string expected)
    {
        var graph = new Sketch(sdk);
        graph.ParDo("Use", Stream(graph, payload, output, Add(sdk == "python" ? "None" : "", element)));

        var plan = graph.Plan();
        Assert.Equal(port, plan.Stages.Single().BundleDescriptor.Reads());
        Assert.Equal(Header + expected, Convert.ToHexString(plan.TestStreams.Single().Events.Single().Elements.Encoded.Span));
    }

    [Fact]
    public void The_SDK_recodes_elements_whose_key_is_hidden()
    {
        var graph = new Sketch("python");
        graph.Stateful("Count", Stream(graph, "custom", "kv(custom,custom)", Add("None", "00")));

        var program = graph.Plan().Only(StageKind.TestStream).BundleDescriptor;
        Assert.Equal(("lp(python_custom)", "kv(lp(python_custom),lp(python_custom))"), (program.Reads(), program.Writes()));
    }

    [Fact]
    public void Another_SDK_is_not_given_elements_in_the_payloads_coder()
    {
        var graph = new Sketch("python");
        var stream = Stream(graph, "custom", "string_utf8");
        graph.Use("java").ParDo("Use", stream);

        Assert.Equal([("python", "lp(python_custom)"), ("java", "string_utf8")], graph.Plan().Stages.Select(stage => (stage.BundleDescriptor.EnvironmentId, stage.BundleDescriptor.Reads())));
    }

    [Fact]
    public void Each_output_has_a_stage_and_its_own_events()
    {
        var graph = new Sketch("python");
        var watermark = new Event { WatermarkEvent = new() { Tag = "None", NewWatermark = long.MaxValue } };
        var main = Stream(graph, "varint", "varint", Add("numbers", "01"), watermark, new Event { ProcessingTimeEvent = new() { AdvanceDuration = 7 } });
        graph.Parts.Pcollections["numbers"] = new PCollection(graph.Parts.Pcollections[main]) { UniqueName = "numbers" };
        var outputs = graph.Parts.Transforms["Stream"].Outputs;
        outputs.Clear();
        (outputs["None"], outputs["numbers"]) = (main, "numbers");

        var plan = graph.Plan();
        var events = plan.TestStreams.Single().Events;
        Assert.Equal(("numbers", main), (plan.Stages[events[0].Elements.Stage].Key, plan.Stages[events[1].Watermark.Stage].Key));
        Assert.Equal((Model.EventTime.Max, 7, true), (events[1].Watermark.Millis, events[2].AdvanceProcessingMillis, plan.Unbounded));
    }

    [Fact]
    public void An_endpoint_and_bad_events_are_refused()
    {
        var graph = new Sketch();
        var payload = new TestStreamPayload
        {
            CoderId = graph.Coder("varint"),
            Endpoint = new() { Url = "localhost:1" },
            Events = { Add("other", "01"), Add("", "80"), new Event(), new Event { ProcessingTimeEvent = new() { AdvanceDuration = -1 } } },
        };
        graph.Add("Stream", "teststream", payload, [], "varint");

        Assert.Equal(
            [
                "Transform 'Stream': a TestStream that reads from an endpoint is not supported. List its events in the pipeline.",
                "Transform 'Stream': it has an event for 'other', which is not one of its outputs.",
                "Transform 'Stream': it has an element that its coder cannot have written.",
                "Transform 'Stream': it has an event of a kind that this runner does not know.",
                "Transform 'Stream': it moves processing time backwards.",
            ],
            graph.Problems());
    }

    internal static Event Add(string tag, string hex) => new()
    {
        ElementEvent = new() { Tag = tag, Elements = { new TestStreamPayload.Types.TimestampedElement { Timestamp = 5, EncodedElement = ByteString.CopyFrom(Convert.FromHexString(hex)) } } },
    };

    internal static string Stream(Sketch graph, string payloadCoder, string outputCoder, params Event[] events) =>
        graph.Add("Stream", "teststream", new TestStreamPayload { CoderId = graph.Coder(payloadCoder), Endpoint = new(), Events = { events } }, [], outputCoder);
}
