using JobServer.Planning.Graph;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Expansion;

/// <summary>Expands a splittable DoFn so that the runner can divide its restrictions among tasks.</summary>
/// <remarks>
/// With element E and restriction R:
/// <code>
/// E → PairWithRestriction → KV(E, R) → SplitAndSize → KV(KV(E, R), size) → ProcessSizedElementsAndRestrictions → the DoFn's outputs
/// </code>
/// The fuser puts a fusion break before the last of them. The transforms are Beam's SplittableParDoComponents:
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </remarks>
internal static class SplittableDoFnExpansion
{
    public static PTransformNode[] Expand(PipelineGraph graph, PTransformNode doFn)
    {
        var coders = graph.Coders;
        var restrictionCoder = doFn.PayloadCoders[doFn.ParDo!.RestrictionCoderId];
        var pairCoder = coders.Kv(doFn.Input.Coder, restrictionCoder);
        var sizedCoder = coders.Kv(pairCoder, coders.Standard(Urns.Coders.Double));

        var pairName = $"{doFn.Name}/PairWithRestriction";
        var splitName = $"{doFn.Name}/SplitAndSize";
        var paired = graph.NewCollection(pairName, pairCoder, windowedLike: doFn.Input, doFn.Environment);
        var sized = graph.NewCollection(splitName, sizedCoder, windowedLike: doFn.Input, doFn.Environment);
        var pairId = graph.Ids.Create($"{doFn.Id}/PairWithRestriction");
        var splitId = graph.Ids.Create($"{doFn.Id}/SplitAndSize");

        // The processing transform runs the user's code, so it keeps the DoFn's id and name.
        return
        [
            CreateNode(pairId, pairName, Urns.PairWithRestriction, doFn.Input, [TaggedPCollection.Only(paired)]),
            CreateNode(splitId, splitName, Urns.SplitAndSizeRestrictions, paired, [TaggedPCollection.Only(sized)]),
            CreateNode(doFn.Id, doFn.Name, Urns.ProcessSizedRestrictions, sized, doFn.Outputs),
        ];

        PTransformNode CreateNode(string id, string name, string urn, PCollectionNode input, List<TaggedPCollection> outputs)
        {
            return new PTransformNode(NodeKind.Sdk, id, name, doFn.Origin)
            {
                Spec = new FunctionSpec { Urn = urn, Payload = doFn.Spec.Payload },
                Environment = doFn.Environment,
                Annotations = doFn.Annotations,
                ParDo = doFn.ParDo,
                PayloadCoders = doFn.PayloadCoders,
                Inputs = [new TaggedPCollection(doFn.Inputs[0].Tag, input)],
                SideInputs = doFn.SideInputs,
                Outputs = outputs,
                AlwaysFusesWithProducer = urn == Urns.SplitAndSizeRestrictions,
            };
        }
    }
}
