using JobServer.Protocol.Pipelines;
using Case = JobServer.Protocol.Pipelines.Trigger.TriggerOneofCase;

namespace JobServer.Model.Triggers;

/// <summary>What one node of a trigger remembers about one window.</summary>
/// <param name="Count">Elements seen since the node was last reset.</param>
/// <param name="Mark">A processing-time node's deadline; for an end-of-window node, 1 after its on-time firing.</param>
public record struct TriggerSlot(bool Finished, long Count, long Mark);

/// <summary>The moment at which a trigger is asked whether to fire.</summary>
public readonly record struct TriggerClock(bool WindowPassed, long ProcessingTime);

/// <summary>
/// A trigger as a tree of state machines. A window's state is a span with one slot for each node: the node's own,
/// followed by those of its subtrees.
/// </summary>
public sealed class TriggerMachine
{
    private static readonly Trigger Never = new() { Never = new() };

    private readonly Trigger _spec;
    private readonly Case _kind;
    private readonly TriggerMachine[] _children;
    private readonly int _slot;

    public TriggerMachine(Trigger? spec)
        : this(spec ?? new Trigger(), 0)
    {
    }

    private TriggerMachine(Trigger spec, int slot)
    {
        (_spec, _slot) = (spec, slot);
        _kind = spec.TriggerCase == Case.None ? Case.Default : spec.TriggerCase;
        Trigger?[] children = _kind switch
        {
            Case.AfterAll => [.. spec.AfterAll.Subtriggers],
            Case.AfterAny => [.. spec.AfterAny.Subtriggers],
            Case.AfterEach => [.. spec.AfterEach.Subtriggers],
            Case.AfterEndOfWindow => [spec.AfterEndOfWindow.EarlyFirings, spec.AfterEndOfWindow.LateFirings],
            Case.OrFinally => [spec.OrFinally.Main, spec.OrFinally.Finally],
            Case.Repeat => [spec.Repeat.Subtrigger],
            _ => [],
        };
        var machines = new List<TriggerMachine>();
        foreach (var child in children)
        {
            machines.Add(new TriggerMachine(IsSet(child) ? child! : Never, slot + Slots));
            Slots += machines[^1].Slots;
        }

        _children = [.. machines];
    }

    public int Slots { get; } = 1;

    /// <summary>Whether it can fire before the watermark passes the window.</summary>
    public bool FiresEarly => _kind switch
    {
        Case.Default or Case.Never => false,
        Case.AfterEndOfWindow => _children[0].FiresEarly,
        Case.AfterAll => _children.All(child => child.FiresEarly),
        _ => _children.Length == 0 || _children.Any(child => child.FiresEarly),
    };

    /// <summary>Whether any part of it waits for the end of the window.</summary>
    public bool WatchesWatermark => _kind is Case.Default or Case.AfterEndOfWindow || _children.Any(child => child.WatchesWatermark);

    public bool IsFinished(ReadOnlySpan<TriggerSlot> state) => state[_slot].Finished;

    public void OnElements(Span<TriggerSlot> state, long count, long processingTime)
    {
        ref var own = ref state[_slot];
        if (own.Finished)
        {
            return;
        }

        if (own.Count == 0 && _kind == Case.AfterProcessingTime)
        {
            own.Mark = Deadline(processingTime);
        }

        own.Count += count;
        foreach (var child in Listening(state))
        {
            child.OnElements(state, count, processingTime);
        }
    }

    public bool IsReady(ReadOnlySpan<TriggerSlot> state, TriggerClock clock)
    {
        var own = state[_slot];
        if (own.Finished)
        {
            return false;
        }

        switch (_kind)
        {
            case Case.Default:
                return clock.WindowPassed;
            case Case.Always or Case.AfterSynchronizedProcessingTime:
                // Everything upstream has already run in this round, so synchronized time has caught up.
                return own.Count > 0;
            case Case.ElementCount:
                return own.Count >= Math.Max(1, _spec.ElementCount.ElementCount_);
            case Case.AfterProcessingTime:
                return own.Count > 0 && clock.ProcessingTime >= own.Mark;
            case Case.AfterEndOfWindow when own.Mark == 0 && clock.WindowPassed:
                return true;
        }

        var all = _kind == Case.AfterAll;
        foreach (var child in Listening(state))
        {
            if ((child.IsReady(state, clock) || (all && child.IsFinished(state))) != all)
            {
                return !all;
            }
        }

        return all;
    }

    /// <summary>Moves on after a firing. Call it only when the trigger is ready.</summary>
    public void OnFire(Span<TriggerSlot> state, TriggerClock clock)
    {
        ref var own = ref state[_slot];
        switch (_kind)
        {
            case Case.Default or Case.Always:
                own.Count = 0;
                break;
            case Case.AfterEndOfWindow when own.Mark == 0 && clock.WindowPassed:
                Reset(state);
                own.Mark = 1;
                own.Finished = !IsSet(_spec.AfterEndOfWindow.LateFirings);
                break;
            case Case.AfterEndOfWindow or Case.Repeat:
                var repeated = Listening(state)[0];
                repeated.OnFire(state, clock);
                if (repeated.IsFinished(state))
                {
                    repeated.Reset(state);
                }

                break;
            case Case.AfterEach:
                Listening(state)[0].OnFire(state, clock);
                own.Finished = Listening(state).IsEmpty;
                break;
            case Case.OrFinally when !_children[1].IsReady(state, clock):
                _children[0].OnFire(state, clock);
                own.Finished = _children[0].IsFinished(state);
                break;
            default:
                own.Finished = true;
                break;
        }
    }

    /// <summary>Folds another window's state into <paramref name="state"/>, as their windows merge.</summary>
    public void Merge(Span<TriggerSlot> state, ReadOnlySpan<TriggerSlot> other)
    {
        ref var own = ref state[_slot];
        var theirs = other[_slot];
        own.Mark = _kind != Case.AfterProcessingTime ? Math.Max(own.Mark, theirs.Mark)
            : own.Count == 0 ? theirs.Mark
            : theirs.Count == 0 ? own.Mark
            : Math.Min(own.Mark, theirs.Mark);
        own.Count += theirs.Count;
        own.Finished |= theirs.Finished;
        foreach (var child in _children)
        {
            child.Merge(state, other);
        }
    }

    /// <summary>A merge moved the window's end ahead of the watermark, so its on-time firing is yet to come.</summary>
    public void Reopen(Span<TriggerSlot> state)
    {
        if (_kind == Case.AfterEndOfWindow && state[_slot].Mark == 1)
        {
            Reset(state);
        }

        foreach (var child in _children)
        {
            child.Reopen(state);
        }
    }

    /// <summary>The first processing time after <paramref name="now"/> at which the trigger may become ready.</summary>
    public long NextDeadline(ReadOnlySpan<TriggerSlot> state, long now)
    {
        var own = state[_slot];
        if (own.Finished)
        {
            return EventTime.Never;
        }

        var next = _kind == Case.AfterProcessingTime && own.Count > 0 && own.Mark > now ? own.Mark : EventTime.Never;
        foreach (var child in Listening(state))
        {
            next = Math.Min(next, child.NextDeadline(state, now));
        }

        return next;
    }

    private static bool IsSet(Trigger? trigger) => trigger is { TriggerCase: not Case.None };

    /// <summary>The children that see elements just now.</summary>
    private ReadOnlySpan<TriggerMachine> Listening(ReadOnlySpan<TriggerSlot> state)
    {
        if (_kind == Case.AfterEndOfWindow)
        {
            return _children.AsSpan((int)state[_slot].Mark, 1);
        }

        if (_kind != Case.AfterEach)
        {
            return _children;
        }

        for (var i = 0; i < _children.Length; i++)
        {
            if (!_children[i].IsFinished(state))
            {
                return _children.AsSpan(i, 1);
            }
        }

        return [];
    }

    private void Reset(Span<TriggerSlot> state) => state.Slice(_slot, Slots).Clear();

    private long Deadline(long time)
    {
        foreach (var step in _spec.AfterProcessingTime.TimestampTransforms)
        {
            if (step.Delay is { } delay)
            {
                time = EventTime.Clamp(time + EventTime.Clamp(delay.DelayMillis));
            }
            else if (step.AlignTo is { Period: > 0 } align)
            {
                var past = (((time - EventTime.Clamp(align.Offset)) % align.Period) + align.Period) % align.Period;
                time = past == 0 ? time : EventTime.Clamp(time + EventTime.Clamp(align.Period - past));
            }
        }

        return time;
    }
}
