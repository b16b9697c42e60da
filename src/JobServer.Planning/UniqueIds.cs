namespace JobServer.Planning;

/// <summary>
/// Makes ids for what the planner adds to a pipeline. They never clash with each other or with the ids that the pipeline chose.
/// </summary>
internal sealed class UniqueIds
{
    /// <summary>For each id that is taken, the last suffix that was tried after it. An id with no suffix counts as 1.</summary>
    private readonly Dictionary<string, int> _lastSuffixes = [];

    public void Reserve(IEnumerable<string> ids)
    {
        foreach (var id in ids)
        {
            _lastSuffixes.TryAdd(id, 1);
        }
    }

    /// <returns><paramref name="preferred"/> if it is free, or else the first free one of "preferred#2", "preferred#3" and so on.</returns>
    public string Create(string preferred)
    {
        var id = preferred;
        while (_lastSuffixes.ContainsKey(id))
        {
            _lastSuffixes[preferred]++;
            id = $"{preferred}#{_lastSuffixes[preferred]}";
        }

        _lastSuffixes.Add(id, 1);
        return id;
    }
}
