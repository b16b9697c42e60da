using System.Collections.Concurrent;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Passes a running task's hand-off to the <see cref="HandOffRuns"/> of its step. Any thread may call it.
/// </summary>
internal sealed class HandOffRouter
{
    private readonly ConcurrentDictionary<long, HandOffRuns> _byStep = new();

    public void Register(long step, HandOffRuns runs) => _byStep[step] = runs;

    public void Unregister(long step) => _byStep.TryRemove(step, out _);

    /// <summary>
    /// A notice that comes after its step has ended is ignored, since the step's reports list every hand-off that counts.
    /// </summary>
    public void Deliver(HandOffNotice notice)
    {
        if (_byStep.TryGetValue(notice.Step, out var runs))
        {
            runs.Start(notice.HandOff);
        }
    }
}
