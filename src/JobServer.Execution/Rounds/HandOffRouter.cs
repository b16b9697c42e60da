using System.Collections.Concurrent;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>Passes a running task's hand-off to the <see cref="StepRunner"/> that runs its step. Any thread may call it.</summary>
internal sealed class HandOffRouter
{
    private readonly ConcurrentDictionary<long, Action<HandOff>> _receivers = new();

    public void Register(long step, Action<HandOff> receiver) => _receivers[step] = receiver;

    public void Unregister(long step) => _receivers.TryRemove(step, out _);

    /// <summary>A notice that comes after its step has ended is ignored, since the step's reports list every hand-off that counts.</summary>
    public void Deliver(HandOffNotice notice)
    {
        if (_receivers.TryGetValue(notice.Step, out var receiver))
        {
            receiver(notice.HandOff);
        }
    }
}
