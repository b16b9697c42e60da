using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Model.Triggers;
using JobServer.Storage.Tables;
using JobServer.Worker.State;

namespace JobServer.Worker.Groups;

/// <summary>
/// One key's window in a GroupByKey, loaded from its key group's table for <see cref="TriggeredGrouping"/>. Values go to the
/// table at once. The rest does so at <see cref="Save"/>.
/// </summary>
/// <remarks>
/// The window's entry has the table key <c>W, length-prefixed key, window</c>. It holds the trigger's state, the id, size and
/// count of the bag of values, and the times under which the key group's three indexes list the window.
/// The bag has the address <c>V, length-prefixed key, id</c>.
/// </remarks>
internal sealed class OpenWindow
{
    /// <summary>About how many bytes of values are read at a time.</summary>
    private const int ReadBytes = 256 << 10;

    private readonly KeyGroupState _group;
    private readonly byte[] _tableKey;
    private ValueBag _bag;
    private IndexedTimes _indexed = IndexedTimes.None;

    /// <param name="stored">The window's entry, or nothing for a new window.</param>
    private OpenWindow(KeyGroupState group, byte[] tableKey, ReadOnlySpan<byte> stored, int triggerSlots)
    {
        _group = group;
        _tableKey = tableKey;
        if (stored.IsEmpty)
        {
            State = new WindowState(triggerSlots);
            _bag.Id = Random.Shared.NextInt64();
            return;
        }

        var reader = new ByteReader(stored);
        State = WindowState.Read(ref reader, triggerSlots);
        _bag.Id = reader.ReadTimestamp();
        _bag.Bytes = reader.ReadVarint();
        _bag.Count = reader.ReadVarint();
        var eventTimer = ReadTime(ref reader);
        var processingTimer = ReadTime(ref reader);
        var hold = ReadTime(ref reader);
        _indexed = new IndexedTimes(eventTimer, processingTimer, hold);
    }

    public WindowState State { get; }

    /// <summary>How many values the window holds.</summary>
    public long Count => _bag.Count;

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

    public void Append(ReadOnlySpan<byte> values, long count)
    {
        AppendBytes(values);
        _bag.Count += count;
    }

    /// <summary>Passes on the values, some whole ones at a time.</summary>
    public void ReadValues(Action<ReadOnlySpan<byte>> consume)
    {
        if (Count == 0)
        {
            return;
        }

        using var values = new ByteBuffer();
        int? nextChunk = 0;
        while (nextChunk is not null)
        {
            values.Clear();
            nextChunk = Bags.Read(_group.Table, BagAddress(), nextChunk.Value, values, ReadBytes);
            consume(values.Span);
        }
    }

    public void ClearValues()
    {
        if (Count > 0)
        {
            Bags.Clear(_group.Table, BagAddress());
            _bag.Bytes = 0;
            _bag.Count = 0;
        }
    }

    /// <summary>Takes the values of another window of the same key, and deletes that window.</summary>
    public void Absorb(OpenWindow other)
    {
        // Only the smaller bag is copied. Otherwise a long session would be copied whole each time that it grew.
        if (other._bag.Bytes > _bag.Bytes)
        {
            var larger = other._bag;
            other._bag = _bag;
            _bag = larger;
        }

        other.ReadValues(AppendBytes);
        _bag.Count += other.Count;
        other.Delete();
    }

    /// <summary>Stores the window, with the times at which its trigger must next be evaluated, and its watermark hold.</summary>
    public void Save(long eventTimer, long processingTimer, long hold)
    {
        UpdateIndexes(new IndexedTimes(eventTimer, processingTimer, hold));
        using var stored = new ByteBuffer();
        State.Write(stored);
        stored.WriteTimestamp(_bag.Id);
        stored.WriteVarint(_bag.Bytes);
        stored.WriteVarint(_bag.Count);
        WriteTime(stored, eventTimer);
        WriteTime(stored, processingTimer);
        WriteTime(stored, hold);
        _group.Table.Put(_tableKey, stored.Span);
    }

    public void Delete()
    {
        ClearValues();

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

    private void AppendBytes(ReadOnlySpan<byte> values)
    {
        Bags.Append(_group.Table, BagAddress(), values);
        _bag.Bytes += values.Length;
    }

    private byte[] BagAddress()
    {
        var idOffset = _tableKey.Length - Window.Length;
        var address = new byte[idOffset + sizeof(long)];
        _tableKey.AsSpan(0, idOffset).CopyTo(address);
        address[0] = KeyPrefix.PaneValues;
        BinaryPrimitives.WriteInt64BigEndian(address.AsSpan(idOffset), _bag.Id);
        return address;
    }

    private void UpdateIndexes(IndexedTimes times)
    {
        _group.EventTimers.Move(_tableKey, _indexed.EventTimer, times.EventTimer);
        _group.ProcessingTimers.Move(_tableKey, _indexed.ProcessingTimer, times.ProcessingTimer);
        _group.Holds.Move(_tableKey, _indexed.Hold, times.Hold);
        _indexed = times;
    }

    /// <param name="Id">The address has this in place of the window, so that a merged window can take the bag over.</param>
    private record struct ValueBag(long Id, long Bytes, long Count);

    private readonly record struct IndexedTimes(long EventTimer, long ProcessingTimer, long Hold)
    {
        public static IndexedTimes None => new(EventTime.Never, EventTime.Never, EventTime.Never);
    }
}
