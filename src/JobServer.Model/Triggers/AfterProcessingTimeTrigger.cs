using Spec = JobServer.Protocol.Pipelines.Trigger.Types;

namespace JobServer.Model.Triggers;

/// <summary>
/// Fires once, at a deadline that is computed from the processing time of the first element. The slot's mark is that deadline, and
/// means nothing while the slot's count is zero.
/// </summary>
internal sealed class AfterProcessingTimeTrigger(int slot, Spec.AfterProcessingTime spec) : TriggerNode(slot)
{
    public override long NextDeadline(Span<TriggerSlot> state, long now)
    {
        var own = Own(state);
        var isWaiting = !own.Finished && own.Count > 0 && own.Mark > now;
        return isWaiting ? own.Mark : EventTime.Never;
    }

    protected override bool ShouldFire(Span<TriggerSlot> state, TriggerClock clock)
    {
        var own = Own(state);
        return own.Count > 0 && clock.ProcessingTime >= own.Mark;
    }

    protected override void OnFirstElement(ref TriggerSlot own, long processingTime)
    {
        var deadline = processingTime;
        foreach (var transform in spec.TimestampTransforms)
        {
            if (transform.Delay is { } delay)
            {
                deadline = AddClamped(deadline, delay.DelayMillis);
            }
            else if (transform.AlignTo is { Period: > 0 } alignment)
            {
                deadline = AlignUp(deadline, alignment.Period, alignment.Offset);
            }
        }

        own.Mark = deadline;
    }

    /// <summary>A merged window keeps the earlier deadline.</summary>
    protected override long MergeMarks(TriggerSlot own, TriggerSlot other)
    {
        if (own.Count == 0)
        {
            return other.Mark;
        }

        return other.Count == 0 ? own.Mark : Math.Min(own.Mark, other.Mark);
    }

    /// <summary>The first time, not before this one, that is a whole number of periods from the offset.</summary>
    private static long AlignUp(long time, long period, long offset)
    {
        // The remainder is negative for a time before the offset.
        var remainder = (time - EventTime.Clamp(offset)) % period;
        var sinceBoundary = (remainder + period) % period;
        return sinceBoundary == 0 ? time : AddClamped(time, period - sinceBoundary);
    }

    private static long AddClamped(long time, long millis) => EventTime.Clamp(time + EventTime.Clamp(millis));
}
