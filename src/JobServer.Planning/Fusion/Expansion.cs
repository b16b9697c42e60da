using JobServer.Planning.Graph;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Fusion;

/// <summary>Replaces combines and splittable DoFns with the steps that run them.</summary>
internal static class Expansion
{
    /// <summary>The tag of a lone input or output that the runner adds. Go needs this form, and the others take any.</summary>
    public const string Tag = "i0";

    public static List<Node> Expand(PipelineGraph graph, List<Node> nodes)
    {
        List<Node> expanded = [.. nodes.SelectMany(node => node.Kind == NodeKind.Combine ? Lift(graph, node) : node.IsSplittable ? Split(graph, node) : [node])];
        foreach (var node in expanded)
        {
            node.Outputs.ForEach(edge => edge.Collection.Producer = node);
        }

        return expanded;
    }

    private static Node[] Lift(PipelineGraph graph, Node combine)
    {
        var coders = graph.Coders;
        var input = combine.Input;
        var key = input.Coder.Parts[0];
        var accumulator = combine.PayloadCoders.Values.Single();
        var partial = graph.NewCollection($"{combine.Name}/Precombine", coders.Kv(key, accumulator), input, combine.Environment);
        var grouped = graph.NewCollection($"{combine.Name}/Group", coders.Kv(key, coders.Iterable(accumulator)), combine.Output, combine.Environment);
        var merged = graph.NewCollection($"{combine.Name}/Merge", partial.Coder, combine.Output, combine.Environment);

        // A combine that may not be lifted gets here only if it came with no expansion to fall back on.
        return
        [
            Step(NodeKind.Sdk, "Precombine", input.Windowing.AllowsLifting ? Urns.Precombine : Urns.ConvertToAccumulators, input, partial),
            Step(NodeKind.Group, "Group", Urns.GroupByKey, partial, grouped),
            Step(NodeKind.Sdk, "Merge", Urns.MergeAccumulators, grouped, merged),
            Step(NodeKind.Sdk, "ExtractOutputs", Urns.ExtractOutputs, merged, combine.Output),
        ];

        Node Step(NodeKind kind, string name, string urn, Collection from, Collection to) =>
            new(kind, graph.Ids.Fresh($"{combine.Id}/{name}"), $"{combine.Name}/{name}", combine.Origin)
            {
                Spec = new FunctionSpec { Urn = urn, Payload = combine.Spec.Payload },
                Environment = combine.Environment,
                Annotations = combine.Annotations,
                PayloadCoders = combine.PayloadCoders,
                Inputs = [new Edge(Tag, from)],
                Outputs = [new Edge(Tag, to)],
            };
    }

    private static Node[] Split(PipelineGraph graph, Node doFn)
    {
        var coders = graph.Coders;
        var pair = coders.Kv(doFn.Input.Coder, doFn.PayloadCoders[doFn.ParDo!.RestrictionCoderId]);
        var paired = graph.NewCollection($"{doFn.Name}/PairWithRestriction", pair, doFn.Input, doFn.Environment);
        var sized = graph.NewCollection($"{doFn.Name}/SplitAndSize", coders.Kv(pair, coders.Make(Urns.Coders.Double)), doFn.Input, doFn.Environment);
        return
        [
            Step(graph.Ids.Fresh($"{doFn.Id}/PairWithRestriction"), "/PairWithRestriction", Urns.PairWithRestriction, doFn.Input, [new Edge(Tag, paired)]),
            Step(graph.Ids.Fresh($"{doFn.Id}/SplitAndSize"), "/SplitAndSize", Urns.SplitAndSize, paired, [new Edge(Tag, sized)]),
            Step(doFn.Id, "", Urns.ProcessSized, sized, doFn.Outputs),
        ];

        Node Step(string id, string suffix, string urn, Collection from, List<Edge> outputs) => new(NodeKind.Sdk, id, doFn.Name + suffix, doFn.Origin)
        {
            Spec = new FunctionSpec { Urn = urn, Payload = doFn.Spec.Payload },
            Environment = doFn.Environment,
            Annotations = doFn.Annotations,
            ParDo = doFn.ParDo,
            PayloadCoders = doFn.PayloadCoders,
            Inputs = [new Edge(doFn.Inputs[0].Tag, from)],
            SideInputs = doFn.SideInputs,
            Outputs = outputs,
            FollowsProducer = urn == Urns.SplitAndSize,
        };
    }
}
