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

    public SdkProgram MapWindows(string id, Node reader, SideInputEdge side) =>
        AboutWindows(id, reader, reader.Environment!, Urns.MapWindows, side.Spec.WindowMappingFn, reader.Input.Windowing.Coder, side.Collection.Windowing.Coder);

    public SdkProgram MergeWindows(string id, Node group)
    {
        var windowing = group.Input.Windowing;
        var windows = _coders.Iterable(windowing.Coder);
        var result = _coders.Kv(windows, _coders.Iterable(_coders.Kv(windowing.Coder, windows)));
        return AboutWindows(id, group, GraphChecks.MergerOf(group.Input)!, Urns.MergeWindows, windowing.Proto.WindowFn, windows, result);
    }

    /// <summary>Its step has the id of the process step, so that the stage's side inputs serve it too.</summary>
    public SdkProgram Truncate(string id, Node process)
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

    private SdkProgram AboutWindows(string id, Node user, SdkEnvironment environment, string urn, FunctionSpec function, CoderRef question, CoderRef answer)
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

    private SdkProgram OneStep(string id, Node step)
    {
        var builder = new ProgramBuilder(graph, plan, id, step.Environment!);
        builder.AddSource(step.Input, graph.Ids.Fresh($"{id}.source"), _coders.Wire(step.Input.Coder), step.Input.Windowing.Coder, step.Origin);
        builder.AddNode(step);
        builder.AddSink(step.Output, step.Origin);
        return builder.Program;
    }
}
