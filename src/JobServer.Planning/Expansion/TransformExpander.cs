using JobServer.Planning.Graph;

namespace JobServer.Planning.Expansion;

/// <summary>The fourth phase of <see cref="Planner"/>: replaces combines and splittable DoFns with the transforms that run them.</summary>
internal static class TransformExpander
{
    /// <param name="nodes">With producers before consumers. The result keeps that order.</param>
    public static List<PTransformNode> Expand(PipelineGraph graph, List<PTransformNode> nodes)
    {
        var expanded = new List<PTransformNode>(nodes.Count);
        foreach (var node in nodes)
        {
            if (node.Kind == NodeKind.CombinePerKey)
            {
                expanded.AddRange(CombinerLifting.Expand(graph, node));
            }
            else if (node.IsUnexpandedSplittableDoFn)
            {
                expanded.AddRange(SplittableDoFnExpansion.Expand(graph, node));
            }
            else
            {
                expanded.Add(node);
            }
        }

        if (graph.IsUnbounded)
        {
            expanded = new StreamingCombineExpansion(graph).Expand(expanded);
        }

        // The new PCollections have no producer yet, and the outputs of a replaced node still point to it.
        foreach (var node in expanded)
        {
            foreach (var output in node.Outputs)
            {
                output.Collection.Producer = node;
            }
        }

        return expanded;
    }
}
