using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using PlannedEvent = JobServer.Protocol.TestStreamEvents.Types.Event;
using SubmittedEvent = JobServer.Protocol.Pipelines.TestStreamPayload.Types.Event;

namespace JobServer.Planning.Reading;

/// <summary>How the elements of one TestStream output are sent to a harness.</summary>
/// <param name="Coder">The coder at the source of the output's stage.</param>
/// <param name="NeedsLengthPrefix">Whether an element's bytes fit that coder only with their length put before them.</param>
internal readonly record struct TestStreamEncoding(ResolvedCoder Coder, bool NeedsLengthPrefix);

/// <summary>Checks a TestStream's payload, and converts its events into those of the plan.</summary>
/// <remarks>
/// The payload holds elements that the SDK has already encoded. Java and Python use the outer context, in which a value may run to the
/// end of its bytes, while a harness reads its input in the nested context.
/// https://github.com/apache/beam/blob/master/sdks/java/core/src/main/java/org/apache/beam/sdk/util/construction/TestStreamTranslation.java
/// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/testing/test_stream.py
/// </remarks>
internal static class TestStreamReader
{
    /// <summary>Python tags the events of the main output with this, and the other SDKs leave the tag empty.</summary>
    private const string PythonMainTag = "None";

    public static TestStreamEncoding EncodingOf(PipelineGraph graph, PTransformNode node, PCollectionNode output)
    {
        var coders = graph.Coders;
        if (output.CoderEnvironment is { NestsTestStreamElements: true })
        {
            // The payload's coder cannot be trusted here, so the output's is used.
            if (coders.IsWireCoder(output.Coder))
            {
                return new TestStreamEncoding(output.Coder.Canonical, NeedsLengthPrefix: false);
            }

            return new TestStreamEncoding(coders.LengthPrefixed(output.Coder), NeedsLengthPrefix: true);
        }

        var payloadCoder = coders.Get(node.TestStream!.CoderId, node.Name);
        return payloadCoder.Urn switch
        {
            // These write the same bytes in both contexts.
            Urns.Coders.Varint or Urns.Coders.Bool or Urns.Coders.Double or Urns.Coders.LengthPrefix =>
                new TestStreamEncoding(coders.WireCoderOf(payloadCoder), NeedsLengthPrefix: false),

            // The nested encoding of these is the outer one with a length before it.
            Urns.Coders.Bytes or Urns.Coders.String => new TestStreamEncoding(coders.WireCoderOf(payloadCoder), NeedsLengthPrefix: true),

            // A length prefix coder runs its component in the outer context.
            _ => new TestStreamEncoding(coders.LengthPrefixed(payloadCoder), NeedsLengthPrefix: true),
        };
    }

    public static void Check(PipelineGraph graph, PTransformNode node)
    {
        var payload = node.TestStream!;
        if (payload.Endpoint is { Url.Length: > 0 })
        {
            graph.Problems.Add(node.Name, "a TestStream that reads from an endpoint is not supported. List its events in the pipeline.");
        }

        if (node.Outputs.Exists(output => !output.Collection.Windowing.IsGlobal))
        {
            graph.Problems.Add(node.Name, "a TestStream's outputs must be in the global window.");
        }

        var outputs = OutputsByEventTag(graph, node);
        foreach (var submitted in payload.Events)
        {
            if (FindFault(submitted, outputs) is { } fault)
            {
                graph.Problems.Add(node.Name, fault);
            }
        }
    }

    /// <param name="stageIds">The id of the stage of each of the TestStream's outputs.</param>
    public static TestStreamEvents ToPlannedEvents(PipelineGraph graph, PTransformNode node, Dictionary<PCollectionNode, int> stageIds)
    {
        var planned = new TestStreamEvents { Stages = { node.Outputs.Select(output => stageIds[output.Collection]) } };
        var outputs = OutputsByEventTag(graph, node);
        foreach (var submitted in node.TestStream!.Events)
        {
            var plannedEvent = new PlannedEvent();
            if (submitted.ElementEvent is { } added)
            {
                var output = outputs[added.Tag];
                plannedEvent.Elements = new TestStreamEvents.Types.Elements
                {
                    Stage = stageIds[output.Collection],
                    Encoded = EncodeWindowedValues(added, output.Encoding),
                };
            }
            else if (submitted.WatermarkEvent is { } advance)
            {
                plannedEvent.Watermark = new TestStreamEvents.Types.Watermark
                {
                    Stage = stageIds[outputs[advance.Tag].Collection],
                    Millis = EventTime.Clamp(advance.NewWatermark),
                };
            }
            else
            {
                plannedEvent.AdvanceProcessingMillis = submitted.ProcessingTimeEvent.AdvanceDuration;
            }

            planned.Events.Add(plannedEvent);
        }

        return planned;
    }

    private static Dictionary<string, EncodedOutput> OutputsByEventTag(PipelineGraph graph, PTransformNode node)
    {
        var outputs = new Dictionary<string, EncodedOutput>();
        foreach (var (tag, collection) in node.Outputs)
        {
            outputs[tag] = new EncodedOutput(collection, EncodingOf(graph, node, collection));
        }

        // The events of the main output do not use the tag that the transform has for it.
        var main = node.Outputs.Count == 1 ? node.Outputs[0] : node.Outputs.Find(output => output.Tag is "" or PythonMainTag);
        if (main is not null)
        {
            outputs.TryAdd("", outputs[main.Tag]);
            outputs.TryAdd(PythonMainTag, outputs[main.Tag]);
        }

        return outputs;
    }

    private static string? FindFault(SubmittedEvent submitted, Dictionary<string, EncodedOutput> outputs)
    {
        if (submitted.EventCase == SubmittedEvent.EventOneofCase.None)
        {
            return "it has an event of a kind that this runner does not know.";
        }

        if (submitted.ProcessingTimeEvent is { } advance)
        {
            return advance.AdvanceDuration < 0 ? "it moves processing time backwards." : null;
        }

        var tag = submitted.ElementEvent?.Tag ?? submitted.WatermarkEvent.Tag;
        if (!outputs.TryGetValue(tag, out var output))
        {
            return $"it has an event for {Names.Quote(tag)}, which is not one of its outputs.";
        }

        if (submitted.ElementEvent is { } added && !AreWellFormed(added, output.Encoding))
        {
            return "it has an element that its coder cannot have written.";
        }

        return null;
    }

    /// <summary>Whether a worker will find the end of each element where it really is.</summary>
    private static bool AreWellFormed(SubmittedEvent.Types.AddElements added, TestStreamEncoding encoding)
    {
        if (encoding.NeedsLengthPrefix)
        {
            return true;
        }

        var coder = new WireCoder(encoding.Coder.Shape);
        try
        {
            return added.Elements.All(element => coder.Skip(element.EncodedElement.Span, 0) == element.EncodedElement.Length);
        }
        catch (InvalidDataException)
        {
            return false;
        }
    }

    private static ByteString EncodeWindowedValues(SubmittedEvent.Types.AddElements added, TestStreamEncoding encoding)
    {
        using var encoded = new ByteBuffer();
        foreach (var element in added.Elements)
        {
            // The global window is encoded as no bytes.
            ElementCoder.WriteHeader(encoded, EventTime.Clamp(element.Timestamp), [], Pane.NoFiring);
            if (encoding.NeedsLengthPrefix)
            {
                encoded.WriteVarint(element.EncodedElement.Length);
            }

            encoded.Write(element.EncodedElement.Span);
        }

        return ByteString.CopyFrom(encoded.Span);
    }

    private readonly record struct EncodedOutput(PCollectionNode Collection, TestStreamEncoding Encoding);
}
