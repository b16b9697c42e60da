using JobServer.Planning.Graph;

namespace JobServer.Planning.Reading;

/// <summary>Joins nodes by their collections.</summary>
internal static class Dataflow
{
    /// <returns>The nodes with producers before consumers, and any that are on or after a cycle last.</returns>
    public static List<Node> Connect(PipelineGraph graph, List<Node> nodes)
    {
        foreach (var node in nodes)
        {
            foreach (var (_, output) in node.Outputs)
            {
                if (output.Producer is { } other)
                {
                    graph.Problems.Add(node.Name, $"its output {Problems.Quote(output.Name)} is also produced by {Problems.Quote(other.Name)}.");
                }

                output.Producer ??= node;
            }
        }

        var waiting = nodes.ToDictionary(node => node, _ => 0);
        foreach (var node in nodes)
        {
            foreach (var input in node.AllInputs)
            {
                if (input.Producer is not null)
                {
                    input.Consumers.Add(node);
                    waiting[node]++;
                }
                else if (graph.IsDeclared(input))
                {
                    graph.Problems.Add(node.Name, $"no transform produces its input {Problems.Quote(input.Name)}.");
                }
            }
        }

        var sorted = Sort(nodes, waiting);
        FindOwners(graph, sorted);
        var stuck = nodes.FindAll(node => waiting[node] > 0);
        ReportCycles(graph, stuck, waiting);
        return [.. sorted, .. stuck];
    }

    /// <summary>Ties go by name. Go lists transforms in another order each time, and stages must come out the same to fit a checkpoint.</summary>
    private static List<Node> Sort(List<Node> nodes, Dictionary<Node, int> waiting)
    {
        var sorted = new List<Node>(nodes.Count);
        var ready = new PriorityQueue<Node, string>(nodes.Where(node => waiting[node] == 0).Select(node => (node, node.Name)), StringComparer.Ordinal);
        while (ready.TryDequeue(out var node, out _))
        {
            sorted.Add(node);
            foreach (var output in node.Outputs.Select(edge => edge.Collection).Where(output => output.Producer == node).Distinct())
            {
                foreach (var consumer in output.Consumers.Where(consumer => --waiting[consumer] == 0))
                {
                    ready.Enqueue(consumer, consumer.Name);
                }
            }
        }

        return sorted;
    }

    /// <summary>Every stuck node has a stuck producer, so following producers from any of them ends in a cycle.</summary>
    private static void ReportCycles(PipelineGraph graph, List<Node> stuck, Dictionary<Node, int> waiting)
    {
        var reachedFrom = new Dictionary<Node, Node>();
        foreach (var start in stuck.Where(node => !reachedFrom.ContainsKey(node)))
        {
            var node = start;
            while (reachedFrom.TryAdd(node, start))
            {
                node = node.AllInputs.Select(input => input.Producer).First(producer => producer is not null && waiting[producer] > 0)!;
            }

            if (reachedFrom[node] == start)
            {
                graph.Problems.Add(node.Name, "it is in a cycle: its input depends on its own output.");
            }
        }
    }

    private static void FindOwners(PipelineGraph graph, List<Node> sorted)
    {
        var fallback = sorted.Find(node => node.Kind == NodeKind.Sdk)?.Environment ?? graph.AnyEnvironment;
        foreach (var node in sorted)
        {
            var upstream = node.Inputs.Select(edge => edge.Collection.Owner).FirstOrDefault(owner => owner is not null);
            foreach (var output in node.Outputs.Select(edge => edge.Collection).Where(output => output.Producer == node).Distinct())
            {
                output.Owner = node.Kind == NodeKind.Group
                    ? upstream ?? fallback
                    : node.Environment ?? output.Consumers.Find(consumer => consumer.Environment is not null)?.Environment ?? upstream ?? fallback;
            }
        }
    }
}
