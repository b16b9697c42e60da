namespace JobServer.Worker.State;

/// <summary>
/// The first byte of a key in a key group's table, which gives the kind of entry. These are part of the checkpoint format.
/// </summary>
internal static class KeyPrefix
{
    public const int Length = 1;

    // Each of these is a TimeIndex. KeyGroupState describes them.
    public const byte EventTimers = (byte)'E';
    public const byte Expiries = (byte)'G';
    public const byte Holds = (byte)'H';
    public const byte ProcessingTimers = (byte)'P';
    public const byte SortedInput = (byte)'Q';

    // A stateful DoFn's data.
    public const byte SortedValues = (byte)'R';
    public const byte UserState = (byte)'S';
    public const byte Timers = (byte)'T';

    // A GroupByKey's data.
    public const byte PaneValues = (byte)'V';
    public const byte Windows = (byte)'W';
}
