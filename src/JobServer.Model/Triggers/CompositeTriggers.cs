using Spec = JobServer.Protocol.Pipelines.Trigger.Types;

namespace JobServer.Model.Triggers;

/// <summary>Fires once, when every subtrigger is ready or has finished.</summary>
internal sealed class AfterAllTrigger(int slot, Spec.AfterAll spec) : TriggerNode(slot, spec.Subtriggers)
{
    public override bool FiresEarly => Children.All(child => child.FiresEarly);

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock)
    {
        foreach (var child in Children)
        {
            if (!child.IsReady(state, clock) && !child.IsFinished(state))
            {
                return false;
            }
        }

        return true;
    }
}

/// <summary>Fires once, when any subtrigger is ready.</summary>
internal sealed class AfterAnyTrigger(int slot, Spec.AfterAny spec) : TriggerNode(slot, spec.Subtriggers)
{
    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock)
    {
        foreach (var child in Children)
        {
            if (child.IsReady(state, clock))
            {
                return true;
            }
        }

        return false;
    }
}

/// <summary>Acts as each subtrigger in turn, until that one finishes. It finishes with the last.</summary>
internal sealed class AfterEachTrigger(int slot, Spec.AfterEach spec) : TriggerNode(slot, spec.Subtriggers)
{
    public override void OnFire(Span<TriggerSlot> state, TriggerClock clock)
    {
        ActiveChildren(state)[0].OnFire(state, clock);
        Own(state).Finished = ActiveChildren(state).IsEmpty;
    }

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock) =>
        ActiveChildren(state) is [var current] && current.IsReady(state, clock);

    protected override ReadOnlySpan<TriggerNode> ActiveChildren(Span<TriggerSlot> state)
    {
        for (var i = 0; i < Children.Length; i++)
        {
            if (!Children[i].IsFinished(state))
            {
                return Children.AsSpan(i, 1);
            }
        }

        return [];
    }
}

/// <summary>Acts as its main subtrigger until the other is ready. Then it fires a last time, and finishes.</summary>
internal sealed class OrFinallyTrigger(int slot, Spec.OrFinally spec) : TriggerNode(slot, spec.Main, spec.Finally)
{
    private TriggerNode Main => Children[0];

    private TriggerNode Finally => Children[1];

    public override void OnFire(Span<TriggerSlot> state, TriggerClock clock)
    {
        if (Finally.IsReady(state, clock))
        {
            Own(state).Finished = true;
            return;
        }

        Main.OnFire(state, clock);
        Own(state).Finished = Main.IsFinished(state);
    }

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock) =>
        Main.IsReady(state, clock) || Finally.IsReady(state, clock);
}

/// <summary>Acts as its subtrigger, and starts that afresh each time it finishes. It never finishes itself.</summary>
internal sealed class RepeatTrigger(int slot, Spec.Repeat spec) : TriggerNode(slot, [spec.Subtrigger])
{
    private TriggerNode Repeated => Children[0];

    public override void OnFire(Span<TriggerSlot> state, TriggerClock clock) => Repeated.FireAndRestart(state, clock);

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock) => Repeated.IsReady(state, clock);
}
