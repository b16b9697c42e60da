namespace JobServer.Model.Triggers;

/// <summary>
/// What a GroupByKey remembers about one key and window between rounds, apart from its values. <see cref="PaneRules"/> changes it,
/// and the worker stores it in the key group's table.
/// </summary>
/// <remarks>
/// Checkpoints hold the encoded form, so it must not change. It is a byte of flags, then Pending, Hold, Panes and OnTimePanes, and then
/// Finished (one byte), Count and Mark for each slot of the trigger. Hold is a timestamp, and the other numbers are varints.
/// </remarks>
public sealed class WindowState(int triggerSlots)
{
    private const int PassedBit = 1;
    private const int ClosedBit = 2;

    /// <summary>The number of elements since the last firing.</summary>
    public long Pending { get; set; }

    /// <summary>The combined timestamp of the pending elements that were on time, or <see cref="EventTime.Never"/>.</summary>
    public long Hold { get; set; } = EventTime.Never;

    /// <summary>The number of panes emitted.</summary>
    public long Panes { get; set; }

    /// <summary>The number of panes emitted that were on time or late.</summary>
    public long OnTimePanes { get; set; }

    /// <summary>Whether the watermark had passed the window when the trigger was last asked.</summary>
    public bool Passed { get; set; }

    /// <summary>Whether the trigger has finished or the window has expired. A closed window drops new elements.</summary>
    public bool Closed { get; set; }

    internal TriggerSlot[] Trigger { get; } = new TriggerSlot[triggerSlots];

    public static WindowState Read(ref ByteReader reader, int triggerSlots)
    {
        var state = new WindowState(triggerSlots);
        var flags = reader.ReadByte();
        state.Passed = (flags & PassedBit) != 0;
        state.Closed = (flags & ClosedBit) != 0;
        state.Pending = reader.ReadVarint();
        state.Hold = reader.ReadTimestamp();
        state.Panes = reader.ReadVarint();
        state.OnTimePanes = reader.ReadVarint();
        foreach (ref var slot in state.Trigger.AsSpan())
        {
            slot.Finished = reader.ReadByte() != 0;
            slot.Count = reader.ReadVarint();
            slot.Mark = reader.ReadVarint();
        }

        return state;
    }

    public void Write(ByteBuffer output)
    {
        var flags = Passed ? PassedBit : 0;
        flags |= Closed ? ClosedBit : 0;
        output.WriteByte((byte)flags);
        output.WriteVarint(Pending);
        output.WriteTimestamp(Hold);
        output.WriteVarint(Panes);
        output.WriteVarint(OnTimePanes);
        foreach (var slot in Trigger)
        {
            output.WriteByte(slot.Finished ? (byte)1 : (byte)0);
            output.WriteVarint(slot.Count);
            output.WriteVarint(slot.Mark);
        }
    }
}
