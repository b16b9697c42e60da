using JobServer.Model;
using JobServer.Model.Triggers;
using JobServer.Worker.State;

namespace JobServer.Worker.Groups;

/// <summary>
/// One key's window in a GroupByKey, loaded from its key group's table for <see cref="TriggeredGrouping"/>. Values go to the
/// table at once. The rest does so at <see cref="Save"/>.
/// </summary>
/// <remarks>
/// The window's entry has the table key <c>W, length-prefixed key, window</c>. It holds the trigger's state, the id, size and
/// count of the bag of values, and the times under which the key group's three indexes list the window. Once the SDK has combined
/// anything for the window, <see cref="MergedBytes"/> and the figures of the second bag follow.
/// </remarks>
internal sealed class OpenWindow
{
    private readonly KeyGroupState _group;
    private readonly byte[] _tableKey;
    private IndexedTimes _indexed = IndexedTimes.None;

    /// <param name="stored">The window's entry, or nothing for a new window.</param>
    private OpenWindow(KeyGroupState group, byte[] tableKey, ReadOnlySpan<byte> stored, int triggerSlots)
    {
        _group = group;
        _tableKey = tableKey;
        var encodedKey = tableKey.AsMemory(KeyPrefix.Length..^Window.Length);
        Values = new WindowBag(group.Table, encodedKey);
        Precombined = new WindowBag(group.Table, encodedKey);
        if (stored.IsEmpty)
        {
            State = new WindowState(triggerSlots);
            return;
        }

        var reader = new ByteReader(stored);
        State = WindowState.Read(ref reader, triggerSlots);
        Values.Load(ref reader);
        var eventTimer = ReadTime(ref reader);
        var processingTimer = ReadTime(ref reader);
        var hold = ReadTime(ref reader);
        _indexed = new IndexedTimes(eventTimer, processingTimer, hold);
        if (!reader.AtEnd)
        {
            MergedBytes = reader.ReadVarint();
            Precombined.Load(ref reader);
        }
    }

    public WindowState State { get; }

    /// <summary>The values, in the encoding of the GroupByKey's input.</summary>
    public WindowBag Values { get; }

    /// <summary>In a combine that is not lifted, the accumulators that earlier values have become. Otherwise it is empty.</summary>
    public WindowBag Precombined { get; }

    /// <summary>The size of the window's accumulators just after they were last merged.</summary>
    public long MergedBytes { get; set; }

    public ReadOnlySpan<byte> Key => new ByteReader(_tableKey.AsSpan(KeyPrefix.Length)).ReadLengthPrefixed();

    public ReadOnlySpan<byte> Window
    {
        get
        {
            var reader = new ByteReader(_tableKey.AsSpan(KeyPrefix.Length));
            reader.ReadLengthPrefixed();
            return reader.Rest;
        }
    }

    /// <summary>Loads a window, or starts it if the table does not have it.</summary>
    public static OpenWindow Open(KeyGroupState group, ReadOnlySpan<byte> key, ReadOnlySpan<byte> window, int triggerSlots) =>
        Open(group, TableKeyOf(key, window), triggerSlots);

    /// <param name="tableKey">The key of the window's entry, which is also its name in the indexes.</param>
    public static OpenWindow Open(KeyGroupState group, byte[] tableKey, int triggerSlots) =>
        new(group, tableKey, group.Table.Get(tableKey), triggerSlots);

    /// <summary>Loads all the windows of a key.</summary>
    public static List<OpenWindow> OpenAll(KeyGroupState group, ReadOnlySpan<byte> key, int triggerSlots)
    {
        var windows = new List<OpenWindow>();
        var prefix = TableKeyOf(key, window: []);
        group.Table.Scan(prefix, prefix.Length, (tableKey, stored) =>
        {
            windows.Add(new OpenWindow(group, tableKey.ToArray(), stored, triggerSlots));
            return true;
        });
        return windows;
    }

    public void Clear()
    {
        Values.Clear();
        Precombined.Clear();
        MergedBytes = 0;
    }

    /// <summary>Takes the values of another window of the same key, and deletes that window.</summary>
    public void Absorb(OpenWindow other)
    {
        Values.Absorb(other.Values);
        Precombined.Absorb(other.Precombined);
        MergedBytes = Math.Max(MergedBytes, other.MergedBytes);
        other.Delete();
    }

    /// <summary>Stores the window, with the times at which its trigger must next be evaluated, and its watermark hold.</summary>
    public void Save(long eventTimer, long processingTimer, long hold)
    {
        UpdateIndexes(new IndexedTimes(eventTimer, processingTimer, hold));
        using var stored = new ByteBuffer();
        State.Write(stored);
        Values.Save(stored);
        WriteTime(stored, eventTimer);
        WriteTime(stored, processingTimer);
        WriteTime(stored, hold);
        if (MergedBytes > 0 || Precombined.Count > 0)
        {
            stored.WriteVarint(MergedBytes);
            Precombined.Save(stored);
        }

        _group.Table.Put(_tableKey, stored.Span);
    }

    public void Delete()
    {
        Clear();

        // A saved window always has an event timer, if only for its expiry. One that was never saved needs no tombstone.
        if (_indexed.EventTimer != EventTime.Never)
        {
            _group.Table.Delete(_tableKey);
        }

        UpdateIndexes(IndexedTimes.None);
    }

    /// <summary>The commonest time is "never". This turns it into zero, which takes one byte.</summary>
    private static void WriteTime(ByteBuffer output, long time) => output.WriteVarint(time ^ EventTime.Never);

    private static long ReadTime(ref ByteReader reader) => reader.ReadVarint() ^ EventTime.Never;

    private static byte[] TableKeyOf(ReadOnlySpan<byte> key, ReadOnlySpan<byte> window)
    {
        using var tableKey = new ByteBuffer();
        tableKey.WriteByte(KeyPrefix.Windows);
        tableKey.WriteLengthPrefixed(key);
        tableKey.Write(window);
        return tableKey.ToArray();
    }

    private void UpdateIndexes(IndexedTimes times)
    {
        _group.EventTimers.Move(_tableKey, _indexed.EventTimer, times.EventTimer);
        _group.ProcessingTimers.Move(_tableKey, _indexed.ProcessingTimer, times.ProcessingTimer);
        _group.Holds.Move(_tableKey, _indexed.Hold, times.Hold);
        _indexed = times;
    }

    private readonly record struct IndexedTimes(long EventTimer, long ProcessingTimer, long Hold)
    {
        public static IndexedTimes None => new(EventTime.Never, EventTime.Never, EventTime.Never);
    }
}
