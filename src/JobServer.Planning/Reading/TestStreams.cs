using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Event = JobServer.Protocol.Pipelines.TestStreamPayload.Types.Event;

namespace JobServer.Planning.Reading;

/// <summary>Reads TestStreams, whose elements each SDK encodes in its own way.</summary>
internal static class TestStreams
{
    /// <summary>The coder at the source port of an output's stage, and whether elements need a length before them to fit it.</summary>
    public static (CoderRef Coder, bool Prefix) Encoding(PipelineGraph graph, Node node, Collection output)
    {
        var coders = graph.Coders;
        if (output.Owner is { NestsTestStreamElements: true })
        {
            // Go's payload always names the coder "c0", which may be just a part of the one that it used.
            var asItIs = coders.Wire(output.Coder) == output.Coder.Canonical;
            return asItIs ? (output.Coder.Canonical, false) : (coders.LengthPrefixed(output.Coder), true);
        }

        // The others use the outer context, in which a value may run to the end of its bytes.
        var coder = coders.Get(node.TestStream!.CoderId, node.Name);
        return coder.Urn switch
        {
            Urns.Coders.Varint or Urns.Coders.Bool or Urns.Coders.Double or Urns.Coders.LengthPrefix => (coders.Wire(coder), false),
            Urns.Coders.Bytes or Urns.Coders.String => (coders.Wire(coder), true),
            _ => (coders.LengthPrefixed(coder), true),
        };
    }

    public static IEnumerable<string> Faults(PipelineGraph graph, Node node)
    {
        if (node.TestStream!.Endpoint is { Url.Length: > 0 })
        {
            yield return "a TestStream that reads from an endpoint is not supported. List its events in the pipeline.";
        }

        if (node.Outputs.Any(edge => !edge.Collection.Windowing.IsGlobal))
        {
            yield return "a TestStream's outputs must be in the global window.";
        }

        var outputs = ByTag(node, output => Encoding(graph, node, output) is (var coder, false) ? new WireCoder(coder.Shape) : null);
        foreach (var step in node.TestStream.Events)
        {
            if (step is { EventCase: Event.EventOneofCase.None })
            {
                yield return "it has an event of a kind that this runner does not know.";
            }
            else if (step is { ProcessingTimeEvent.AdvanceDuration: < 0 })
            {
                yield return "it moves processing time backwards.";
            }
            else if ((step.ElementEvent?.Tag ?? step.WatermarkEvent?.Tag) is { } tag)
            {
                if (!outputs.TryGetValue(tag, out var coder))
                {
                    yield return $"it has an event for {Problems.Quote(tag)}, which is not one of its outputs.";
                }
                else if (coder is not null && step.ElementEvent?.Elements.Any(element => !IsOneValue(coder, element.EncodedElement.Span)) == true)
                {
                    yield return "it has an element that its coder cannot have written.";
                }
            }
        }
    }

    public static TestStreamEvents Script(PipelineGraph graph, Node node, Func<Collection, int> stageOf)
    {
        var script = new TestStreamEvents { Stages = { node.Outputs.Select(edge => stageOf(edge.Collection)) } };
        var outputs = ByTag(node, output => (Stage: stageOf(output), Encoding(graph, node, output).Prefix));
        foreach (var step in node.TestStream!.Events)
        {
            script.Events.Add(step switch
            {
                { ElementEvent: { } added } => new TestStreamEvents.Types.Event { Elements = Elements(added, outputs[added.Tag].Stage, outputs[added.Tag].Prefix) },
                { WatermarkEvent: { } advance } => new TestStreamEvents.Types.Event
                {
                    Watermark = new TestStreamEvents.Types.Watermark { Stage = outputs[advance.Tag].Stage, Millis = EventTime.Clamp(advance.NewWatermark) },
                },
                _ => new TestStreamEvents.Types.Event { AdvanceProcessingMillis = step.ProcessingTimeEvent.AdvanceDuration },
            });
        }

        return script;
    }

    /// <summary>An event for the main output has the tag "None" in Python and none elsewhere, whatever that output is called.</summary>
    private static Dictionary<string, T> ByTag<T>(Node node, Func<Collection, T> select)
    {
        var outputs = node.Outputs.ToDictionary(edge => edge.Tag, edge => select(edge.Collection));
        if ((node.Outputs.Count == 1 ? node.Outputs[0] : node.Outputs.Find(edge => edge.Tag is "" or "None")) is { } main)
        {
            outputs.TryAdd("", outputs[main.Tag]);
            outputs.TryAdd("None", outputs[main.Tag]);
        }

        return outputs;
    }

    private static TestStreamEvents.Types.Elements Elements(Event.Types.AddElements added, int stage, bool prefix)
    {
        using var encoded = new ByteBuffer();
        foreach (var element in added.Elements)
        {
            ElementCoder.WriteHeader(encoded, EventTime.Clamp(element.Timestamp), [], Pane.NoFiring);
            if (prefix)
            {
                encoded.WriteVarint(element.EncodedElement.Length);
            }

            encoded.Write(element.EncodedElement.Span);
        }

        return new TestStreamEvents.Types.Elements { Stage = stage, Encoded = Google.Protobuf.ByteString.CopyFrom(encoded.Span) };
    }

    private static bool IsOneValue(WireCoder coder, ReadOnlySpan<byte> bytes)
    {
        try
        {
            return coder.Skip(bytes, 0) == bytes.Length;
        }
        catch (InvalidDataException)
        {
            return false;
        }
    }
}
