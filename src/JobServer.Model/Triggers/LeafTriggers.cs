using Spec = JobServer.Protocol.Pipelines.Trigger.Types;

namespace JobServer.Model.Triggers;

/// <summary>Fires when the watermark passes the window, and again whenever it is asked after that. It never finishes.</summary>
internal sealed class DefaultTrigger(int slot) : TriggerNode(slot)
{
    public override bool FiresEarly => false;

    public override bool WatchesWatermark => true;

    public override void OnFire(Span<TriggerSlot> state, TriggerClock clock) => Own(state).Count = 0;

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock) => clock.WindowPassed;
}

/// <summary>Fires whenever there are new elements. It never finishes.</summary>
internal sealed class AlwaysTrigger(int slot) : TriggerNode(slot)
{
    public override bool CountsElements => true;

    public override void OnFire(Span<TriggerSlot> state, TriggerClock clock) => Own(state).Count = 0;

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock) => Own(state).Count > 0;
}

/// <summary>Never fires. A window with this trigger emits its elements only when it expires.</summary>
internal sealed class NeverTrigger(int slot) : TriggerNode(slot)
{
    public override bool FiresEarly => false;

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock) => false;
}

/// <summary>Fires once, when at least so many elements have arrived.</summary>
internal sealed class ElementCountTrigger(int slot, Spec.ElementCount spec) : TriggerNode(slot)
{
    private readonly int _minCount = Math.Max(1, spec.ElementCount_);

    public override bool CountsElements => true;

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock) => Own(state).Count >= _minCount;
}

/// <summary>
/// Fires once, when upstream stages have caught up with the processing time of the first element. Every upstream stage has already
/// run in the same round, so that is as soon as there is an element.
/// </summary>
internal sealed class AfterSynchronizedProcessingTimeTrigger(int slot) : TriggerNode(slot)
{
    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock) => Own(state).Count > 0;
}
