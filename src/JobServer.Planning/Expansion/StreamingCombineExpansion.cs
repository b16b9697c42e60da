using Google.Protobuf;
using JobServer.Planning.Graph;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Expansion;

/// <summary>
/// Finds each GroupByKey of a stream whose groups go only to a CombineFn, so that its windows can hold one accumulator in place of all
/// that they have received. It runs after <see cref="CombinerLifting"/>, on the planner's thread.
/// </summary>
/// <remarks>
/// A lifted combine already groups accumulators, so its GroupByKey is only marked. Any other combine is changed after the shuffle:
/// <code>
/// KV(K, V) → GroupByKey → KV(K, Iterable(V)) → CombineValues → KV(K, O)                             as submitted
/// KV(K, V) → GroupByKey → KV(K, Iterable(A)) → Merge → KV(K, A) → ExtractOutputs → KV(K, O)         as run
/// </code>
/// The worker has the SDK turn values into accumulators once the trigger has seen them. So this is sound with any trigger, WindowFn and
/// timestamp combiner. The GroupByKey keeps its name and its input, so a checkpoint whose windows hold values still fits it.
/// </remarks>
internal sealed class StreamingCombineExpansion(PipelineGraph graph)
{
    /// <summary>The composites that name a CombineFn, by the id of their output.</summary>
    private readonly ILookup<string, PTransform> _composites = graph.Transforms.SortedByKey()
        .Select(entry => entry.Value)
        .Where(transform => transform is { Spec.Urn: Urns.CombinePerKey or Urns.CombineGroupedValues, Inputs.Count: 1, Outputs.Count: 1 })
        .ToLookup(transform => transform.Outputs.Values.Single());

    /// <param name="nodes">With producers before consumers. The result keeps that order.</param>
    public List<PTransformNode> Expand(List<PTransformNode> nodes)
    {
        var readers = nodes
            .SelectMany(node => node.MainAndSideInputs, (node, input) => (Node: node, Input: input))
            .ToLookup(read => read.Input, read => read.Node);
        var replacements = new Dictionary<PTransformNode, PTransformNode[]>();
        foreach (var groupByKey in GroupByKeysOfStreams(nodes))
        {
            if (readers[groupByKey.Output].ToList() is not [{ Kind: NodeKind.Sdk, SideInputs.Count: 0, Outputs.Count: 1 } reader])
            {
                continue;
            }

            if (reader.Spec.Urn == Urns.MergeAccumulators)
            {
                groupByKey.Combine = new StreamingCombine(reader);
            }
            else if (FindCombinePayload(groupByKey, reader) is { } payload)
            {
                replacements[reader] = GroupAccumulators(groupByKey, reader, payload);
            }
        }

        return [.. nodes.SelectMany(node => replacements.GetValueOrDefault(node) ?? [node])];
    }

    /// <summary>
    /// Those whose input may come over many rounds. SDKs do not always mark what follows an unbounded PCollection as unbounded.
    /// </summary>
    private static List<PTransformNode> GroupByKeysOfStreams(List<PTransformNode> nodes)
    {
        var streams = new HashSet<PCollectionNode>();
        foreach (var node in nodes)
        {
            var emitsStream = node.Kind == NodeKind.TestStream || node.MainInputs.Any(streams.Contains);
            var outputs = node.Outputs.Select(output => output.Collection);
            streams.UnionWith(outputs.Where(output => emitsStream || output.IsUnbounded));
        }

        return nodes.FindAll(node => node.Kind == NodeKind.GroupByKey && streams.Contains(node.Input));
    }

    /// <returns>Null unless all that the reader does is to apply a CombineFn whose steps its harness can also run one by one.</returns>
    private ByteString? FindCombinePayload(PTransformNode groupByKey, PTransformNode reader)
    {
        if (reader.IsStateful || reader.ParDo is { RequiresStableInput: true })
        {
            return null;
        }

        var spec = reader.Spec.Urn == Urns.CombineGroupedValues ? reader.Spec : FindComposite(groupByKey, reader)?.Spec;
        if (spec is null)
        {
            return null;
        }

        var combine = graph.Problems.ParsePayload(CombinePayload.Parser, spec.Payload, reader.Name);
        if (combine?.CombineFn is null || JavaCombineFns.MayNeedContext(combine.CombineFn))
        {
            return null;
        }

        var accumulatorCoder = graph.Coders.Get(combine.AccumulatorCoderId, reader.Name);
        return accumulatorCoder == ResolvedCoder.Invalid ? null : spec.Payload;
    }

    /// <summary>A CombinePerKey that consists of the two transforms, or a CombineValues that consists of the reader.</summary>
    private PTransform? FindComposite(PTransformNode groupByKey, PTransformNode reader) =>
        _composites[reader.Output.Id].FirstOrDefault(composite =>
        {
            var input = composite.Spec.Urn == Urns.CombinePerKey ? groupByKey.Input : groupByKey.Output;
            return composite.Inputs.Values.Single() == input.Id;
        });

    /// <summary>Changes the GroupByKey's output to groups of accumulators, and returns the transforms that replace its reader.</summary>
    private PTransformNode[] GroupAccumulators(PTransformNode groupByKey, PTransformNode reader, ByteString payload)
    {
        var coders = graph.Coders;
        var accumulatorCoderId = CombinePayload.Parser.ParseFrom(payload).AccumulatorCoderId;
        var accumulatorCoder = coders.Get(accumulatorCoderId, reader.Name);
        var keyCoder = groupByKey.Input.Coder.KeyCoder;

        // The groups keep their id, and the last transform keeps the reader's, so that metrics appear where the user expects them.
        var (groupsTag, submitted) = groupByKey.Outputs[0];
        var groupCoder = coders.Kv(keyCoder, coders.Iterable(accumulatorCoder));
        var groups = new PCollectionNode(submitted.Id, submitted.Name, groupCoder, submitted.Windowing, submitted.IsUnbounded)
        {
            CoderEnvironment = reader.Environment,
        };
        groupByKey.Outputs[0] = new TaggedPCollection(groupsTag, groups);

        var mergeName = $"{reader.Name}/Merge";
        var merged = graph.NewCollection(mergeName, coders.Kv(keyCoder, accumulatorCoder), windowedLike: groups, reader.Environment);
        var merge = CreateNode(graph.Ids.Create($"{reader.Id}/Merge"), mergeName, Urns.MergeAccumulators, groups, merged);
        var extract = CreateNode(reader.Id, reader.Name, Urns.ExtractOutputs, merged, reader.Output);
        groupByKey.Combine = new StreamingCombine(merge, Replaced: reader);
        return [merge, extract];

        PTransformNode CreateNode(string id, string name, string urn, PCollectionNode from, PCollectionNode to) =>
            new(NodeKind.Sdk, id, name, reader.Origin)
            {
                Spec = new FunctionSpec { Urn = urn, Payload = payload },
                Environment = reader.Environment,
                Annotations = reader.Annotations,
                PayloadCoders = { [accumulatorCoderId] = accumulatorCoder },
                Inputs = [TaggedPCollection.Only(from)],
                Outputs = [TaggedPCollection.Only(to)],
            };
    }
}
