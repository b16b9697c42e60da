using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Graph;

/// <summary>
/// Recognizes a side input whose elements are each one key's latest result. Its keys fire at different times, so a new pane must
/// replace only that of its own key. Python's AsDict reads such a collection as an iterable.
/// </summary>
internal static class KeyedPanes
{
    /// <summary>The step of Python's CombineGlobally that drops its one key. What follows may be a pair, but has no key.</summary>
    private const string PythonDropsKey = "/UnKey";

    /// <summary>Whether the collection comes from an accumulating GroupByKey, and has had that key's coder ever since.</summary>
    public static bool AreIn(Collection collection, CoderTable coders)
    {
        if (collection.Windowing.Proto.AccumulationMode != AccumulationMode.Types.Enum.Accumulating || !coders.Wire(collection.Coder).IsKv)
        {
            return false;
        }

        var key = coders.Wire(collection.Coder).Parts[0];
        var seen = new HashSet<Collection> { collection };
        var open = new Stack<Collection>(seen);
        while (open.TryPop(out var next))
        {
            var coder = coders.Wire(next.Coder);
            var producer = next.Producer;
            if (!coder.IsKv || coder.Parts[0] != key || producer is null || producer.Inputs.Count == 0)
            {
                return false;
            }

            if (producer.Name.EndsWith(PythonDropsKey, StringComparison.Ordinal))
            {
                return false;
            }

            if (producer.Kind == NodeKind.Group)
            {
                continue;
            }

            foreach (var input in producer.Inputs.Select(edge => edge.Collection).Where(seen.Add))
            {
                open.Push(input);
            }
        }

        return true;
    }
}
