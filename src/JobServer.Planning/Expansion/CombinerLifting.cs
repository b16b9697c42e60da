using JobServer.Planning.Graph;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Expansion;

/// <summary>
/// Expands a CombinePerKey so that each bundle combines its own values first, and only accumulators are shuffled.
/// </summary>
/// <remarks>
/// With key K, input V, accumulator A and output O:
/// <code>
/// KV(K, V) → Precombine → KV(K, A) → GroupByKey → KV(K, Iterable(A)) → Merge → KV(K, A) → ExtractOutputs → KV(K, O)
/// </code>
/// The transforms are Beam's CombineComponents:
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </remarks>
internal static class CombinerLifting
{
    public static PTransformNode[] Expand(PipelineGraph graph, PTransformNode combine)
    {
        var coders = graph.Coders;
        var input = combine.Input;
        var output = combine.Output;
        var environment = combine.Environment;
        var keyCoder = input.Coder.KeyCoder;
        var accumulatorCoder = combine.PayloadCoders.Values.Single();

        var pairCoder = coders.Kv(keyCoder, accumulatorCoder);
        var groupCoder = coders.Kv(keyCoder, coders.Iterable(accumulatorCoder));
        var precombined = graph.NewCollection($"{combine.Name}/Precombine", pairCoder, windowedLike: input, environment);
        var grouped = graph.NewCollection($"{combine.Name}/Group", groupCoder, windowedLike: output, environment);
        var merged = graph.NewCollection($"{combine.Name}/Merge", pairCoder, windowedLike: output, environment);

        // A combine whose windowing forbids lifting normally runs as its subtransforms. It gets here only if it has none, and then each
        // value becomes an accumulator of its own, which keeps the count and the timestamps of the elements.
        var precombineUrn = input.Windowing.AllowsCombinerLifting ? Urns.Precombine : Urns.ConvertToAccumulators;

        return
        [
            CreateNode(NodeKind.Sdk, "Precombine", precombineUrn, input, precombined),
            CreateNode(NodeKind.GroupByKey, "Group", Urns.GroupByKey, precombined, grouped),
            CreateNode(NodeKind.Sdk, "Merge", Urns.MergeAccumulators, grouped, merged),
            CreateNode(NodeKind.Sdk, "ExtractOutputs", Urns.ExtractOutputs, merged, output),
        ];

        PTransformNode CreateNode(NodeKind kind, string name, string urn, PCollectionNode from, PCollectionNode to)
        {
            var id = graph.Ids.Create($"{combine.Id}/{name}");
            return new PTransformNode(kind, id, $"{combine.Name}/{name}", combine.Origin)
            {
                Spec = new FunctionSpec { Urn = urn, Payload = combine.Spec.Payload },
                Environment = environment,
                Annotations = combine.Annotations,
                PayloadCoders = combine.PayloadCoders,
                Inputs = [TaggedPCollection.Only(from)],
                Outputs = [TaggedPCollection.Only(to)],
            };
        }
    }
}
