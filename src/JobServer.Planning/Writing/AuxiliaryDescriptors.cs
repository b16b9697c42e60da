using Google.Protobuf;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Writing;

/// <summary>
/// Builds the ProcessBundleDescriptors that a stage may have besides its main one, for <see cref="PlanWriter"/>. Each has one transform,
/// through which the runner asks a harness for something that only the user's code knows.
/// </summary>
/// <remarks>
/// Beam specifies the transforms as MAP_WINDOWS, MERGE_WINDOWS and TRUNCATE_SIZED_RESTRICTION:
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </remarks>
internal sealed class AuxiliaryDescriptors(PipelineGraph graph, Plan plan)
{
    private readonly CoderTable _coders = graph.Coders;

    /// <summary>Maps a window of a DoFn's main input to the window of the side input that it reads.</summary>
    public BundleDescriptor MapWindows(string descriptorId, PTransformNode doFn, SideInputReference sideInput)
    {
        var mainWindowCoder = doFn.Input.Windowing.Coder;
        var sideWindowCoder = sideInput.Collection.Windowing.Coder;

        var node = new PTransformNode(NodeKind.Sdk, graph.Ids.Create(descriptorId), Names.Child(doFn.Name, "MapWindows"), doFn.Origin)
        {
            Spec = new FunctionSpec { Urn = Urns.MapWindows, Payload = sideInput.Spec.WindowMappingFn.ToByteString() },
            Environment = doFn.Environment,
            Inputs = [CollectionWithNonces($"{descriptorId}.in", mainWindowCoder)],
            Outputs = [CollectionWithNonces($"{descriptorId}.out", sideWindowCoder)],
        };
        return Build(descriptorId, node);
    }

    /// <summary>Maps a key's windows to those that stay as they are, and to the merged ones, each with the windows it replaces.</summary>
    public BundleDescriptor MergeWindows(string descriptorId, PTransformNode groupByKey)
    {
        var windowing = groupByKey.Input.Windowing;
        var windowsCoder = _coders.Iterable(windowing.Coder);
        var mergesCoder = _coders.Iterable(_coders.Kv(windowing.Coder, windowsCoder));
        var resultCoder = _coders.Kv(windowsCoder, mergesCoder);
        var windowFn = PythonWindowFns.ForMergeWindows(windowing.Proto.WindowFn);

        var name = Names.Child(groupByKey.Name, "MergeWindows");
        var node = new PTransformNode(NodeKind.Sdk, graph.Ids.Create(descriptorId), name, groupByKey.Origin)
        {
            Spec = new FunctionSpec { Urn = Urns.MergeWindows, Payload = windowFn.ToByteString() },
            Environment = groupByKey.Input.WindowFnEnvironment,
            Inputs = [CollectionWithNonces($"{descriptorId}.in", windowsCoder)],
            Outputs = [CollectionWithNonces($"{descriptorId}.out", resultCoder)],
        };
        return Build(descriptorId, node);
    }

    /// <summary>Truncates the restrictions of an unbounded splittable DoFn when the job drains.</summary>
    public BundleDescriptor TruncateRestrictions(string descriptorId, PTransformNode process)
    {
        var name = $"{process.Name}/Truncate";
        var truncated = graph.NewCollection(name, process.Input.Coder, windowedLike: process.Input, process.Environment);

        // Side inputs are requested by transform id. With the processing transform's id, this one can read the stage's side inputs too.
        var node = new PTransformNode(NodeKind.Sdk, process.Id, name, process.Origin)
        {
            Spec = new FunctionSpec { Urn = Urns.TruncateRestrictions, Payload = process.Spec.Payload },
            Environment = process.Environment,
            Annotations = process.Annotations,
            PayloadCoders = process.PayloadCoders,
            Inputs = process.Inputs,
            SideInputs = process.SideInputs,
            Outputs = [TaggedPCollection.Only(truncated)],
        };
        return Build(descriptorId, node);
    }

    /// <summary>A descriptor that has only this transform, between a source and a sink.</summary>
    public BundleDescriptor Build(string descriptorId, PTransformNode node)
    {
        var input = node.Input;
        var inputId = graph.Ids.Create($"{descriptorId}.source");

        var builder = new DescriptorBuilder(graph, plan, descriptorId, node.Environment!);
        builder.AddSource(input, inputId, _coders.WireCoderOf(input.Coder), input.Windowing.Coder, node.Origin);
        builder.AddNode(node);
        builder.AddSink(node.Output, node.Origin);
        return builder.Descriptor;
    }

    /// <summary>A PCollection of KV(nonce, value) in the global window. The nonce matches an answer to its question.</summary>
    private TaggedPCollection CollectionWithNonces(string name, ResolvedCoder valueCoder)
    {
        var id = graph.Ids.Create(name);
        var coder = _coders.Kv(_coders.Standard(Urns.Coders.Bytes), valueCoder);
        return TaggedPCollection.Only(new PCollectionNode(id, name, coder, graph.GlobalWindowing, isUnbounded: false));
    }
}
