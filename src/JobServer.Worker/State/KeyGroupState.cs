using JobServer.Protocol;
using JobServer.Storage.Tables;

namespace JobServer.Worker.State;

/// <summary>The first byte of a key in a key group's table. These are part of the checkpoint format.</summary>
internal static class Space
{
    public const byte EventTimers = (byte)'E';
    public const byte Expiries = (byte)'G';
    public const byte Holds = (byte)'H';
    public const byte ProcessingTimers = (byte)'P';
    public const byte SortedInput = (byte)'Q';
    public const byte SortedValues = (byte)'R';
    public const byte UserState = (byte)'S';
    public const byte Timers = (byte)'T';
    public const byte PaneValues = (byte)'V';
    public const byte Windows = (byte)'W';
}

/// <summary>One key group's table, and the indexes that say when it next needs attention.</summary>
internal sealed class KeyGroupState(KeyGroup stored, Table table)
{
    public KeyGroup Stored { get; } = stored;

    public Table Table { get; } = table;

    public TimeIndex EventTimers { get; } = new(table, Space.EventTimers, stored.NextEventTimer);

    public TimeIndex ProcessingTimers { get; } = new(table, Space.ProcessingTimers, stored.NextProcessingTimer);

    /// <summary>When a stateful DoFn's windows expire.</summary>
    public TimeIndex Expiries { get; } = new(table, Space.Expiries, stored.NextExpiry);

    /// <summary>Elements that wait to be processed in order of time.</summary>
    public TimeIndex SortedInput { get; } = new(table, Space.SortedInput, stored.NextSorted);

    public TimeIndex Holds { get; } = new(table, Space.Holds, stored.Hold);

    /// <summary>The group as it now is, but for its runs.</summary>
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
