using JobServer.Protocol.Pipelines;

namespace JobServer.Model.Triggers;

/// <summary>What one node of a trigger remembers about one window. Checkpoints store it, so the meanings must not change.</summary>
/// <param name="Finished">Whether the node will never fire again, unless a node above it resets it.</param>
/// <param name="Count">The elements that the node has seen since it was last reset.</param>
/// <param name="Mark">
/// The deadline of an <see cref="AfterProcessingTimeTrigger"/>, or the phase of an <see cref="AfterEndOfWindowTrigger"/>. Otherwise 0.
/// </param>
internal record struct TriggerSlot(bool Finished, long Count, long Mark);

/// <summary>The times at which a trigger is asked whether to fire.</summary>
/// <param name="WindowPassed">Whether the watermark is past the end of the window.</param>
internal readonly record struct TriggerClock(bool WindowPassed, long ProcessingTime);

/// <summary>
/// One trigger in a tree of them. By default a node passes elements to all its subtriggers and finishes when it fires, and each kind
/// of trigger overrides what it does differently. Prism has a type for each kind too:
/// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/runners/prism/internal/engine/strategy.go
/// </summary>
/// <remarks>
/// Nodes are immutable, so one tree serves every key and window. A window's state is a span with one slot for each node, in pre-order,
/// and every method is given the whole span. A subtree's slots are therefore adjacent, and clearing them resets it. For example:
/// <code>
/// slot 0   AfterEndOfWindow
/// slot 1     early firings: Repeat
/// slot 2       ElementCount
/// slot 3     late firings, which are not set: Never
/// </code>
/// </remarks>
internal abstract class TriggerNode
{
    private readonly int _slot;

    protected TriggerNode(int slot, params IEnumerable<Trigger?> subtriggers)
    {
        var children = new List<TriggerNode>();
        var nextSlot = slot + 1;
        foreach (var subtrigger in subtriggers)
        {
            var child = TriggerMachine.Build(subtrigger, nextSlot);
            children.Add(child);
            nextSlot += child.SlotCount;
        }

        _slot = slot;
        SlotCount = nextSlot - slot;
        Children = [.. children];
    }

    /// <summary>The number of nodes in this subtree.</summary>
    public int SlotCount { get; }

    /// <inheritdoc cref="TriggerMachine.FiresEarly"/>
    public virtual bool FiresEarly => Children.Length == 0 || Children.Any(child => child.FiresEarly);

    /// <inheritdoc cref="TriggerMachine.WatchesWatermark"/>
    public virtual bool WatchesWatermark => Children.Any(child => child.WatchesWatermark);

    /// <inheritdoc cref="TriggerMachine.CountsElements"/>
    public virtual bool CountsElements => Children.Any(child => child.CountsElements);

    protected TriggerNode[] Children { get; }

    public bool IsFinished(Span<TriggerSlot> state) => Own(state).Finished;

    /// <summary>Takes note of elements that have arrived in the window.</summary>
    public void OnElements(Span<TriggerSlot> state, long count, long processingTime)
    {
        ref var own = ref Own(state);
        if (own.Finished)
        {
            return;
        }

        if (own.Count == 0)
        {
            OnFirstElement(ref own, processingTime);
        }

        own.Count += count;
        foreach (var child in ActiveChildren(state))
        {
            child.OnElements(state, count, processingTime);
        }
    }

    /// <summary>Whether the trigger would fire. This does not change the state.</summary>
    public bool IsReady(Span<TriggerSlot> state, TriggerClock clock) => !IsFinished(state) && ShouldFire(state, clock);

    /// <summary>Moves on after a firing. Call it only when the trigger is ready.</summary>
    public virtual void OnFire(Span<TriggerSlot> state, TriggerClock clock) => Own(state).Finished = true;

    /// <summary>Folds another window's state into <paramref name="state"/>, as their windows merge.</summary>
    public void Merge(Span<TriggerSlot> state, ReadOnlySpan<TriggerSlot> otherState)
    {
        ref var own = ref Own(state);
        var other = otherState[_slot];
        own.Mark = MergeMarks(own, other);
        own.Count += other.Count;
        own.Finished |= other.Finished;
        foreach (var child in Children)
        {
            child.Merge(state, otherState);
        }
    }

    /// <summary>Called when a merge has left the window's end ahead of the watermark, so its on-time firing is yet to come.</summary>
    public virtual void Reopen(Span<TriggerSlot> state)
    {
        foreach (var child in Children)
        {
            child.Reopen(state);
        }
    }

    /// <summary>
    /// The first processing time after <paramref name="now"/> at which the trigger may become ready, or <see cref="EventTime.Never"/>.
    /// </summary>
    public virtual long NextDeadline(Span<TriggerSlot> state, long now)
    {
        if (IsFinished(state))
        {
            return EventTime.Never;
        }

        var next = EventTime.Never;
        foreach (var child in ActiveChildren(state))
        {
            next = Math.Min(next, child.NextDeadline(state, now));
        }

        return next;
    }

    /// <summary>Fires the trigger, and starts it afresh if that finished it.</summary>
    public void FireAndRestart(Span<TriggerSlot> state, TriggerClock clock)
    {
        OnFire(state, clock);
        if (IsFinished(state))
        {
            Reset(state);
        }
    }

    /// <summary>The condition for firing. It is asked only of a node that has not finished.</summary>
    protected abstract bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock);

    /// <summary>The subtriggers that see elements at present.</summary>
    protected virtual ReadOnlySpan<TriggerNode> ActiveChildren(Span<TriggerSlot> state) => Children;

    protected virtual void OnFirstElement(ref TriggerSlot own, long processingTime)
    {
    }

    protected virtual long MergeMarks(TriggerSlot own, TriggerSlot other) => Math.Max(own.Mark, other.Mark);

    protected ref TriggerSlot Own(Span<TriggerSlot> state) => ref state[_slot];

    /// <summary>Returns this node and all below it to their first state.</summary>
    protected void Reset(Span<TriggerSlot> state) => state.Slice(_slot, SlotCount).Clear();
}
