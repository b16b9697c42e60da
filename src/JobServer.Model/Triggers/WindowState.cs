namespace JobServer.Model.Triggers;

/// <summary>All that is known of one key's window between rounds, but its values.</summary>
public sealed class WindowState(int triggerSlots)
{
    public TriggerSlot[] Trigger { get; } = new TriggerSlot[triggerSlots];

    /// <summary>Elements since the last pane.</summary>
    public long Pending { get; set; }

    /// <summary>The combined timestamp of the pending elements that were on time.</summary>
    public long Hold { get; set; } = EventTime.Never;

    public long Panes { get; set; }

    /// <summary>Panes that were not early.</summary>
    public long OnTimePanes { get; set; }

    /// <summary>The watermark has passed the window, and the trigger has been asked about it.</summary>
    public bool Passed { get; set; }

    /// <summary>The trigger has finished, so elements are dropped.</summary>
    public bool Closed { get; set; }

    public static WindowState Read(ref ByteReader reader, int triggerSlots)
    {
        var flags = reader.ReadByte();
        var state = new WindowState(triggerSlots)
        {
            Passed = (flags & 1) != 0,
            Closed = (flags & 2) != 0,
            Pending = reader.ReadVarint(),
            Hold = reader.ReadTimestamp(),
            Panes = reader.ReadVarint(),
            OnTimePanes = reader.ReadVarint(),
        };
        foreach (ref var slot in state.Trigger.AsSpan())
        {
            slot = new TriggerSlot(reader.ReadByte() != 0, reader.ReadVarint(), reader.ReadVarint());
        }

        return state;
    }

    public void Write(ByteBuffer output)
    {
        output.WriteByte((byte)((Passed ? 1 : 0) | (Closed ? 2 : 0)));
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
