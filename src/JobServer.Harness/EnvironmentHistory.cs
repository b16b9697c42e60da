using System.Collections.Concurrent;

namespace JobServer.Harness;

/// <summary>
/// Which of a job's environments are known to work, beyond what one worker has seen. A harness of such an environment that fails to start
/// shows a fault of one machine or one moment, and not of the job. Any thread may call it.
/// </summary>
/// <param name="onConnected">Takes the environment's id each time that a harness connects here, to pass it to the other workers.</param>
public sealed class EnvironmentHistory(Action<string>? onConnected)
{
    private readonly ConcurrentDictionary<string, bool> _connectedElsewhere = new();

    public void AddConnectedElsewhere(IEnumerable<string> environmentIds)
    {
        foreach (var id in environmentIds)
        {
            _connectedElsewhere.TryAdd(id, true);
        }
    }

    internal bool HasConnectedElsewhere(string environmentId) => _connectedElsewhere.ContainsKey(environmentId);

    internal void OnConnected(string environmentId)
    {
        try
        {
            onConnected?.Invoke(environmentId);
        }
        catch (Exception e) when (e is IOException or InvalidOperationException or OperationCanceledException)
        {
            // The coordinator has gone. That is no fault of the harness, which must still count as connected.
        }
    }
}
