using JobServer.Planning.Graph;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Planning.Reading;

/// <summary>
/// The third phase of <see cref="Planner"/>: the checks that need a node's neighbours, or need to know which SDK an environment has.
/// The graph may already have problems, so a node need not have as many inputs and outputs as its kind requires.
/// </summary>
internal sealed class GraphChecks(PipelineGraph graph)
{
    public void Check(List<PTransformNode> nodes)
    {
        foreach (var node in nodes)
        {
            CheckWindowTypes(node);
            CheckInputsAreEncodable(node);
            switch (node)
            {
                case { Kind: NodeKind.Impulse, Outputs.Count: 1 }:
                    CheckImpulse(node);
                    break;
                case { Kind: NodeKind.TestStream, TestStream: not null }:
                    TestStreamReader.Check(graph, node);
                    break;
                case { Kind: NodeKind.GroupByKey or NodeKind.CombinePerKey, Inputs.Count: 1 }:
                    CheckGrouping(node);
                    break;
                case { IsStateful: true, Inputs.Count: 1 }:
                    CheckStateful(node);
                    break;
            }
        }
    }

    private static bool LacksKey(PCollectionNode input) => !input.Coder.IsKv && input.Coder != ResolvedCoder.Invalid;

    /// <summary>Whether a node can get its main input inside a harness, without the runner's encoding it on the way.</summary>
    private static bool CanFuseWithProducer(PTransformNode node)
    {
        var isPlainSdkTransform = node is { Kind: NodeKind.Sdk, IsStateful: false, IsUnexpandedSplittableDoFn: false }
            && node.Spec.Urn != Urns.ProcessSizedRestrictions;
        return isPlainSdkTransform && node.MainInputs.All(input => input.Producer?.Environment == node.Environment);
    }

    private void CheckWindowTypes(PTransformNode node)
    {
        if (node is not { Kind: NodeKind.Sdk or NodeKind.CombinePerKey, Environment: { SupportsCustomWindows: false } environment })
        {
            return;
        }

        if (node.MainAndSideInputs.Any(input => input.Windowing.HasCustomWindowType))
        {
            Refuse(node, $"its input has a custom type of window, which the {environment.Sdk} SDK cannot read.");
        }
    }

    private void CheckInputsAreEncodable(PTransformNode node)
    {
        var encodedInputs = CanFuseWithProducer(node) ? node.SideInputs.Select(sideInput => sideInput.Collection) : node.MainAndSideInputs;
        foreach (var input in encodedInputs.Where(input => !input.Coder.IsEncodable))
        {
            Refuse(
                node,
                $"its input {Names.Quote(input.Name)} is the result of a Go CoGroupByKey, which only a plain Go ParDo can read. " +
                "Put one in between.");
        }
    }

    private void CheckImpulse(PTransformNode node)
    {
        if (!node.Output.Windowing.IsGlobal)
        {
            Refuse(node, "an Impulse's output must be in the global window.");
        }
    }

    private void CheckGrouping(PTransformNode node)
    {
        var input = node.Input;
        if (LacksKey(input))
        {
            Refuse(
                node,
                $"grouping needs an input with a KV coder, and this has {Names.Quote(input.Coder.Urn)}. Give the input a key-value type.");
        }

        if (node.Outputs.Count == 1 && WindowTypesDiffer(input.Windowing, node.Output.Windowing))
        {
            Refuse(node, "its output has another type of window than its input.");
        }

        if (input.Windowing.Merging != Merging.Custom)
        {
            return;
        }

        if (input.WindowFnEnvironment is { SupportsCustomWindows: true } environment)
        {
            graph.RequireHarness(environment, node.Name);
        }
        else
        {
            var windowFn = Names.Quote(input.Windowing.Proto.WindowFn.Urn);
            Refuse(node, $"its windows, {windowFn}, need an SDK to merge them, and only Java and Python can.");
        }
    }

    private bool WindowTypesDiffer(ResolvedWindowing input, ResolvedWindowing output)
    {
        if (input.Coder.Urn == output.Coder.Urn)
        {
            return false;
        }

        // The graph's own global windowing stands in for a strategy that has already been refused.
        return input != graph.GlobalWindowing && output != graph.GlobalWindowing;
    }

    private void CheckStateful(PTransformNode node)
    {
        var input = node.Input;
        if (LacksKey(input))
        {
            Refuse(
                node,
                $"state, timers and time-sorted input need an input with a KV coder, and this has {Names.Quote(input.Coder.Urn)}. " +
                "Give the input a key-value type.");
        }

        if (input.Windowing.Merging != Merging.None)
        {
            Refuse(
                node,
                "state and timers cannot be used in merging windows, such as sessions. Move the input to windows that do not merge first.");
        }
    }

    private void Refuse(PTransformNode node, string problem) => graph.Problems.Add(node.Name, problem);
}
