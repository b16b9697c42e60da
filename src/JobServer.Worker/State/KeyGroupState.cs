using JobServer.Protocol;
using JobServer.Storage.Tables;

namespace JobServer.Worker.State;

/// <summary>
/// One key group's table, and the indexes in it that show when the group next has work. <see cref="KeyedState"/> owns it, and
/// describes its locking.
/// </summary>
internal sealed class KeyGroupState(KeyGroup stored, Table table)
{
    /// <summary>The version that the task started from.</summary>
    public KeyGroup Stored { get; } = stored;

    public Table Table { get; } = table;

    /// <summary>A stateful DoFn's event-time timers, or a GroupByKey's windows by when the watermark next affects them.</summary>
    public TimeIndex EventTimers { get; } = new(table, KeyPrefix.EventTimers, stored.NextEventTimer);

    /// <summary>The same for processing time.</summary>
    public TimeIndex ProcessingTimers { get; } = new(table, KeyPrefix.ProcessingTimers, stored.NextProcessingTimer);

    /// <summary>When each of a stateful DoFn's windows expires.</summary>
    public TimeIndex Expiries { get; } = new(table, KeyPrefix.Expiries, stored.NextExpiry);

    /// <summary>Elements that wait to be processed in order of time.</summary>
    public TimeIndex SortedInput { get; } = new(table, KeyPrefix.SortedInput, stored.NextSorted);

    /// <summary>The timestamps that the stage's output watermark must not pass.</summary>
    public TimeIndex Holds { get; } = new(table, KeyPrefix.Holds, stored.Hold);

    /// <summary>What the coordinator needs to know of the group as it stands. The caller adds the runs.</summary>
    public KeyGroup Summarize() => new()
    {
        Id = Stored.Id,
        NextEventTimer = EventTimers.First,
        NextProcessingTimer = ProcessingTimers.First,
        NextExpiry = Expiries.First,
        NextSorted = SortedInput.First,
        Hold = Holds.First,
    };
}
