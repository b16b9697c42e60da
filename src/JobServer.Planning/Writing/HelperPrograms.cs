using Google.Protobuf;
using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Planning.Reading;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Writing;

/// <summary>Programs of one step, through which the runner asks an SDK what only user code knows.</summary>
internal sealed class HelperPrograms(PipelineGraph graph, Plan plan)
{
    private readonly CoderTable _coders = graph.Coders;

    public BundleDescriptor MapWindows(string id, Node reader, SideInputEdge side) =>
        AboutWindows(id, reader, reader.Environment!, Urns.MapWindows, side.Spec.WindowMappingFn, reader.Input.Windowing.Coder, side.Collection.Windowing.Coder);

    public BundleDescriptor MergeWindows(string id, Node group)
    {
        var windowing = group.Input.Windowing;
        var windows = _coders.Iterable(windowing.Coder);
        var result = _coders.Kv(windows, _coders.Iterable(_coders.Kv(windowing.Coder, windows)));
        return AboutWindows(id, group, GraphChecks.MergerOf(group.Input)!, Urns.MergeWindows, Mergeable(windowing.Proto.WindowFn), windows, result);
    }

    /// <summary>Its step has the id of the process step, so that the stage's side inputs serve it too.</summary>
    public BundleDescriptor Truncate(string id, Node process)
    {
        var name = $"{process.Name}/Truncate";
        return OneStep(id, new Node(NodeKind.Sdk, process.Id, name, process.Origin)
        {
            Spec = new FunctionSpec { Urn = Urns.Truncate, Payload = process.Spec.Payload },
            Environment = process.Environment,
            Annotations = process.Annotations,
            PayloadCoders = process.PayloadCoders,
            Inputs = process.Inputs,
            SideInputs = process.SideInputs,
            Outputs = [new Edge(Expansion.Tag, graph.NewCollection(name, process.Input.Coder, process.Input, process.Environment))],
        });
    }

    /// <summary>
    /// Python wraps a pickled WindowFn in a BytesValue, but to merge it reads the wrapper as base64 too, which fails
    /// if the last byte of the length is a base64 digit. With a zero byte of padding, the length is the same and has none.
    /// </summary>
    private static FunctionSpec Mergeable(FunctionSpec windowFn)
    {
        var payload = windowFn.Payload.Span;
        var last = payload.Length > 1 && payload[0] == 0x0A ? payload[1..].IndexOfAnyInRange((byte)0, (byte)0x7F) + 1 : 0;
        return windowFn.Urn != Urns.PickledWindows || last == 0
            ? windowFn
            : new FunctionSpec { Urn = windowFn.Urn, Payload = ByteString.CopyFrom([.. payload[..last], (byte)(payload[last] | 0x80), 0, .. payload[(last + 1)..]]) };
    }

    private BundleDescriptor AboutWindows(string id, Node user, SdkEnvironment environment, string urn, FunctionSpec function, CoderRef question, CoderRef answer)
    {
        return OneStep(id, new Node(NodeKind.Sdk, graph.Ids.Fresh(id), Text.Under(user.Name, urn == Urns.MapWindows ? "MapWindows" : "MergeWindows"), user.Origin)
        {
            Spec = new FunctionSpec { Urn = urn, Payload = function.ToByteString() },
            Environment = environment,
            Inputs = [WithNonce($"{id}.in", question)],
            Outputs = [WithNonce($"{id}.out", answer)],
        });

        Edge WithNonce(string name, CoderRef value) => new(
            Expansion.Tag,
            new Collection(graph.Ids.Fresh(name), name, _coders.Kv(_coders.Make(Urns.Coders.Bytes), value), graph.GlobalWindowing, false));
    }

    private BundleDescriptor OneStep(string id, Node step)
    {
        var builder = new ProgramBuilder(graph, plan, id, step.Environment!);
        builder.AddSource(step.Input, graph.Ids.Fresh($"{id}.source"), _coders.Wire(step.Input.Coder), step.Input.Windowing.Coder, step.Origin);
        builder.AddNode(step);
        builder.AddSink(step.Output, step.Origin);
        return builder.BundleDescriptor;
    }
}
