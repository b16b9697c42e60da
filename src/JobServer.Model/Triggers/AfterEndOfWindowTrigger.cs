using Spec = JobServer.Protocol.Pipelines.Trigger.Types;

namespace JobServer.Model.Triggers;

/// <summary>
/// Beam's AfterWatermark. The slot's mark says whether the on-time firing has happened.
/// <list type="number">
/// <item>Until the watermark passes the window, it fires each time that the early subtrigger does.</item>
/// <item>It fires on time when the watermark passes. If there is no late subtrigger, that finishes it.</item>
/// <item>From then on, it fires each time that the late subtrigger does.</item>
/// </list>
/// </summary>
internal sealed class AfterEndOfWindowTrigger(int slot, Spec.AfterEndOfWindow spec)
    : TriggerNode(slot, spec.EarlyFirings, spec.LateFirings)
{
    // The values of the mark. Each is also the index of the subtrigger that is active in that phase.
    private const int EarlyPhase = 0;
    private const int LatePhase = 1;

    private readonly bool _hasLateFirings = TriggerMachine.IsSet(spec.LateFirings);

    public override bool FiresEarly => Children[EarlyPhase].FiresEarly;

    public override bool WatchesWatermark => true;

    public override void OnFire(Span<TriggerSlot> state, TriggerClock clock)
    {
        if (IsOnTimeFiringDue(state, clock))
        {
            Reset(state);
            Own(state).Mark = LatePhase;
            Own(state).Finished = !_hasLateFirings;
        }
        else
        {
            Children[Phase(state)].FireAndRestart(state, clock);
        }
    }

    public override void Reopen(Span<TriggerSlot> state)
    {
        if (Phase(state) == LatePhase)
        {
            Reset(state);
        }

        base.Reopen(state);
    }

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock) =>
        IsOnTimeFiringDue(state, clock) || Children[Phase(state)].IsReady(state, clock);

    protected override ReadOnlySpan<TriggerNode> ActiveChildren(Span<TriggerSlot> state) => Children.AsSpan(Phase(state), 1);

    private int Phase(Span<TriggerSlot> state) => (int)Own(state).Mark;

    private bool IsOnTimeFiringDue(Span<TriggerSlot> state, TriggerClock clock) => Phase(state) == EarlyPhase && clock.WindowPassed;
}
