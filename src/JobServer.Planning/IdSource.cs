namespace JobServer.Planning;

/// <summary>Hands out ids that no other has, whatever names the pipeline chose.</summary>
internal sealed class IdSource
{
    private readonly Dictionary<string, int> _uses = [];

    public void Reserve(IEnumerable<string> ids)
    {
        foreach (var id in ids)
        {
            _uses.TryAdd(id, 1);
        }
    }

    public string Fresh(string wanted)
    {
        var id = wanted;
        while (!_uses.TryAdd(id, 1))
        {
            id = $"{wanted}#{++_uses[wanted]}";
        }

        return id;
    }
}
