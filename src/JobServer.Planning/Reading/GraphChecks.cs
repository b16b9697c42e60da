using JobServer.Planning.Graph;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Planning.Reading;

/// <summary>The checks that need to know a node's neighbours, or which SDK an environment is.</summary>
internal static class GraphChecks
{
    public static void Run(PipelineGraph graph, List<Node> nodes)
    {
        foreach (var node in nodes)
        {
            foreach (var fault in Faults(graph, node))
            {
                graph.Problems.Add(node.Name, fault);
            }
        }
    }

    /// <summary>Where the window function of a collection can merge its windows.</summary>
    public static SdkEnvironment? MergerOf(Collection collection) => collection.Windowing.Environment ?? collection.Owner;

    private static IEnumerable<string> Faults(PipelineGraph graph, Node node) => SdkFaults(node).Concat(node switch
    {
        { Kind: NodeKind.Impulse, Outputs.Count: 1 } => ImpulseFaults(node.Output),
        { Kind: NodeKind.TestStream, TestStream: not null } => TestStreams.Faults(graph, node),
        { Kind: NodeKind.Group or NodeKind.Combine, Inputs.Count: 1 } => GroupFaults(graph, node),
        { IsStateful: true, Inputs.Count: 1 } => StatefulFaults(node.Input),
        _ => [],
    });

    private static IEnumerable<string> ImpulseFaults(Collection output)
    {
        if (!output.Windowing.IsGlobal)
        {
            yield return "an Impulse's output must be in the global window.";
        }
    }

    private static IEnumerable<string> GroupFaults(PipelineGraph graph, Node node)
    {
        var input = node.Input;
        if (NotKeyed(input) is { } coder)
        {
            yield return $"grouping needs an input with a KV coder, and this has {coder}. Give the input a key-value type.";
        }

        // A strategy that was refused has been replaced by the global one.
        if (node.Outputs.Count == 1 && node.Output.Windowing.Coder.Urn != input.Windowing.Coder.Urn
            && node.Output.Windowing != graph.GlobalWindowing && input.Windowing != graph.GlobalWindowing)
        {
            yield return "its output has another type of window than its input.";
        }

        if (input.Windowing.Merging != Merging.Custom)
        {
            yield break;
        }

        if (MergerOf(input) is { HasCustomWindows: true } merger)
        {
            graph.Require(merger, node.Name);
        }
        else
        {
            yield return $"its windows, {Problems.Quote(input.Windowing.Proto.WindowFn.Urn)}, need an SDK to merge them, and only Java and Python can.";
        }
    }

    private static IEnumerable<string> StatefulFaults(Collection input)
    {
        if (NotKeyed(input) is { } coder)
        {
            yield return $"state, timers and time-sorted input need an input with a KV coder, and this has {coder}. Give the input a key-value type.";
        }

        if (input.Windowing.Merging != Merging.None)
        {
            yield return "state and timers cannot be used in merging windows, such as sessions. Move the input to windows that do not merge first.";
        }
    }

    private static IEnumerable<string> SdkFaults(Node node)
    {
        if (node is { Kind: NodeKind.Sdk or NodeKind.Combine, Environment.HasCustomWindows: false } && node.AllInputs.Any(input => input.Windowing.IsCustom))
        {
            yield return $"its input has a custom type of window, which the {node.Environment.Sdk} SDK cannot read.";
        }

        var fused = node is { Kind: NodeKind.Sdk, IsStateful: false, IsSplittable: false } && node.Spec.Urn != Urns.ProcessSized;
        var encoded = fused && node.Inputs.TrueForAll(edge => edge.Collection.Producer?.Environment == node.Environment)
            ? node.SideInputs.Select(side => side.Collection)
            : node.AllInputs;
        foreach (var input in encoded.Where(input => !input.Coder.IsEncodable))
        {
            yield return $"its input {Problems.Quote(input.Name)} is the result of a Go CoGroupByKey, which only a plain Go ParDo can read. Put one in between.";
        }
    }

    private static string? NotKeyed(Collection input) => input.Coder.IsKv || input.Coder == CoderRef.Broken ? null : Problems.Quote(input.Coder.Urn);
}
