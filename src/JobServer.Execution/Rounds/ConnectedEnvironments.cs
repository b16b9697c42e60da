using System.Collections.Concurrent;

namespace JobServer.Execution.Rounds;

/// <summary>
/// The environments of which a harness has connected to any worker of the job. It outlives workers and engines, and each task's spec has
/// a copy. So a new worker whose first harness fails to start knows that the job is not at fault. Any thread may call it.
/// </summary>
internal sealed class ConnectedEnvironments
{
    private readonly ConcurrentDictionary<string, bool> _ids = new();

    public IEnumerable<string> Ids => _ids.Select(entry => entry.Key);

    public void Add(string environmentId) => _ids.TryAdd(environmentId, true);
}
