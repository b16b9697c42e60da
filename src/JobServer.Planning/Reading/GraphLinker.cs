using JobServer.Planning.Graph;

namespace JobServer.Planning.Reading;

/// <summary>
/// The second phase of <see cref="Planner"/>: gives each PCollection its producer and consumers, and sorts the nodes topologically.
/// It reports a PCollection with no producer or with two, and cycles.
/// </summary>
internal static class GraphLinker
{
    /// <returns>The nodes with producers before consumers. Any that are in a cycle, or downstream of one, come last.</returns>
    public static List<PTransformNode> LinkAndSort(PipelineGraph graph, List<PTransformNode> nodes)
    {
        LinkProducers(graph, nodes);
        LinkConsumers(graph, nodes);

        var sorted = SortTopologically(nodes);
        InferCoderEnvironments(graph, sorted);

        var unsorted = nodes.Except(sorted).ToList();
        ReportCycles(graph, unsorted);
        return [.. sorted, .. unsorted];
    }

    private static void LinkProducers(PipelineGraph graph, List<PTransformNode> nodes)
    {
        foreach (var node in nodes)
        {
            foreach (var (_, output) in node.Outputs)
            {
                if (output.Producer is { } other)
                {
                    graph.Problems.Add(node.Name, $"its output {Names.Quote(output.Name)} is also produced by {Names.Quote(other.Name)}.");
                }
                else
                {
                    output.Producer = node;
                }
            }
        }
    }

    private static void LinkConsumers(PipelineGraph graph, List<PTransformNode> nodes)
    {
        foreach (var node in nodes)
        {
            foreach (var input in node.MainAndSideInputs)
            {
                if (input.Producer is not null)
                {
                    input.Consumers.Add(node);
                }
                else if (graph.IsDeclared(input))
                {
                    // An input that is not even declared was reported when the node was read.
                    graph.Problems.Add(node.Name, $"no transform produces its input {Names.Quote(input.Name)}.");
                }
            }
        }
    }

    /// <summary>
    /// Sorts by Kahn's algorithm, which never reaches a node that is in a cycle or downstream of one. Ties are broken by name, because
    /// Go lists its transforms in another order each time, and the stages must come out the same to fit a checkpoint.
    /// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/pipelinex/replace.go
    /// </summary>
    private static List<PTransformNode> SortTopologically(List<PTransformNode> nodes)
    {
        var unsortedInputs = nodes.ToDictionary(node => node, node => node.MainAndSideInputs.Count(input => input.Producer is not null));
        var sources = nodes.Where(node => unsortedInputs[node] == 0);
        var ready = new PriorityQueue<PTransformNode, string>(sources.Select(node => (node, node.Name)), StringComparer.Ordinal);

        var sorted = new List<PTransformNode>(nodes.Count);
        while (ready.TryDequeue(out var node, out _))
        {
            sorted.Add(node);
            foreach (var consumer in LinkedOutputsOf(node).SelectMany(output => output.Consumers))
            {
                unsortedInputs[consumer]--;
                if (unsortedInputs[consumer] == 0)
                {
                    ready.Enqueue(consumer, consumer.Name);
                }
            }
        }

        return sorted;
    }

    /// <summary>A node's outputs, less those that a malformed pipeline lists twice or gives to an earlier producer as well.</summary>
    private static IEnumerable<PCollectionNode> LinkedOutputsOf(PTransformNode node) =>
        node.Outputs.Select(output => output.Collection).Where(output => output.Producer == node).Distinct();

    /// <summary>
    /// Reports one node of each cycle. Every unsorted node has an unsorted producer, so a walk upstream from it must come to a node that
    /// has been visited. If that visit was in the same walk, the walk has found a new cycle.
    /// </summary>
    private static void ReportCycles(PipelineGraph graph, List<PTransformNode> unsorted)
    {
        var unsortedSet = unsorted.ToHashSet();
        var walkStarts = new Dictionary<PTransformNode, PTransformNode>();
        foreach (var start in unsorted)
        {
            var node = start;
            while (!walkStarts.ContainsKey(node))
            {
                walkStarts[node] = start;
                var producers = node.MainAndSideInputs.Select(input => input.Producer).OfType<PTransformNode>();
                node = producers.First(unsortedSet.Contains);
            }

            if (walkStarts[node] == start)
            {
                graph.Problems.Add(node.Name, "it is in a cycle: its input depends on its own output.");
            }
        }
    }

    private static void InferCoderEnvironments(PipelineGraph graph, List<PTransformNode> sorted)
    {
        var fallback = sorted.Find(node => node.Kind == NodeKind.Sdk)?.Environment ?? graph.FirstUsableEnvironment;
        foreach (var node in sorted)
        {
            var upstream = node.MainInputs.Select(input => input.CoderEnvironment).FirstOrDefault(environment => environment is not null);
            foreach (var output in LinkedOutputsOf(node))
            {
                output.CoderEnvironment = InferCoderEnvironment(node, output, upstream) ?? fallback;
            }
        }
    }

    private static SdkEnvironment? InferCoderEnvironment(PTransformNode producer, PCollectionNode output, SdkEnvironment? upstream)
    {
        // A GroupByKey's output coder is made of the components of its input coder.
        if (producer.Kind == NodeKind.GroupByKey)
        {
            return upstream;
        }

        if (producer.Environment is not null)
        {
            return producer.Environment;
        }

        var sdkConsumer = output.Consumers.Find(consumer => consumer.Environment is not null);
        return sdkConsumer?.Environment ?? upstream;
    }
}
