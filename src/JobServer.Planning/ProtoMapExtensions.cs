namespace JobServer.Planning;

/// <summary>Reads protobuf maps so that a plan does not depend on the order in which an SDK serialized their entries.</summary>
internal static class ProtoMapExtensions
{
    public static IEnumerable<KeyValuePair<string, T>> SortedByKey<T>(this IDictionary<string, T> map)
    {
        // Most transforms have one input and one output, which are not worth the cost of a sort.
        if (map.Count <= 1)
        {
            return map;
        }

        return map.OrderBy(entry => entry.Key, StringComparer.Ordinal);
    }
}
