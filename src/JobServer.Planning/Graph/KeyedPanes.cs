namespace JobServer.Planning.Graph;

/// <summary>
/// Recognizes a side input whose elements are each one key's latest result, for the writer of view channels. Its keys fire at different
/// times, so a new pane must replace only the earlier pane of its own key. The access pattern does not tell, because Python's AsDict
/// reads such a PCollection as an iterable.
/// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/pvalue.py
/// </summary>
internal static class KeyedPanes
{
    /// <summary>
    /// Ends the name of the transform in Python's CombineGlobally that drops its one key. Its output may be a pair, but has no key.
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/transforms/core.py
    /// </summary>
    private const string PythonDropKeySuffix = "/UnKey";

    /// <summary>
    /// Whether the PCollection is in accumulating mode, and every path upstream from it reaches a GroupByKey without a change of key coder.
    /// </summary>
    public static bool AreIn(PCollectionNode collection, CoderTable coders)
    {
        if (!collection.Windowing.IsAccumulating)
        {
            return false;
        }

        var wireCoder = coders.WireCoderOf(collection.Coder);
        if (!wireCoder.IsKv)
        {
            return false;
        }

        var seen = new HashSet<PCollectionNode> { collection };
        var pending = new Stack<PCollectionNode>(seen);
        while (pending.TryPop(out var upstream))
        {
            var upstreamCoder = coders.WireCoderOf(upstream.Coder);
            if (!upstreamCoder.IsKv || upstreamCoder.KeyCoder != wireCoder.KeyCoder)
            {
                return false;
            }

            var producer = upstream.Producer;
            if (producer is null || producer.Inputs.Count == 0 || producer.Name.EndsWith(PythonDropKeySuffix, StringComparison.Ordinal))
            {
                return false;
            }

            if (producer.Kind == NodeKind.GroupByKey)
            {
                continue;
            }

            foreach (var input in producer.MainInputs)
            {
                if (seen.Add(input))
                {
                    pending.Push(input);
                }
            }
        }

        return true;
    }
}
