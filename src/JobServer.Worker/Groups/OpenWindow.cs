using JobServer.Model;
using JobServer.Model.Triggers;
using JobServer.Storage.Tables;
using JobServer.Worker.State;

namespace JobServer.Worker.Groups;

/// <summary>One key's window, loaded from its key group's table: its trigger state, its bag of values, and its places in the indexes.</summary>
internal sealed class OpenWindow
{
    private const int MoveBytes = 256 << 10;

    private readonly KeyGroupState _group;
    private readonly byte[] _entry;

    /// <summary>The bag has an id of its own, so that a merged window can take over the largest bag and not copy it.</summary>
    private long _bagId;
    private long _bagBytes;
    private (long Event, long Processing, long Hold) _indexed = (EventTime.Never, EventTime.Never, EventTime.Never);

    private OpenWindow(KeyGroupState group, byte[] entry, ReadOnlySpan<byte> stored, int triggerSlots)
    {
        (_group, _entry) = (group, entry);
        if (stored.IsEmpty)
        {
            (State, _bagId) = (new WindowState(triggerSlots), Random.Shared.NextInt64());
            return;
        }

        var reader = new ByteReader(stored);
        State = WindowState.Read(ref reader, triggerSlots);
        (_bagId, _bagBytes, Count) = (reader.ReadTimestamp(), reader.ReadVarint(), reader.ReadVarint());
        _indexed = (ReadTime(ref reader), ReadTime(ref reader), ReadTime(ref reader));
    }

    public WindowState State { get; }

    /// <summary>Of the values in the bag.</summary>
    public long Count { get; private set; }

    public ReadOnlySpan<byte> Key => new ByteReader(_entry.AsSpan(1)).ReadLengthPrefixed();

    public ReadOnlySpan<byte> Window
    {
        get
        {
            var reader = new ByteReader(_entry.AsSpan(1));
            reader.ReadLengthPrefixed();
            return reader.Rest;
        }
    }

    /// <summary>Loads a window, or starts it if the table does not have it.</summary>
    public static OpenWindow Open(KeyGroupState group, ReadOnlySpan<byte> key, ReadOnlySpan<byte> window, int triggerSlots) =>
        Open(group, Entry(key, window), triggerSlots);

    /// <param name="entry">As the indexes name it.</param>
    public static OpenWindow Open(KeyGroupState group, byte[] entry, int triggerSlots) => new(group, entry, group.Table.Get(entry), triggerSlots);

    public static List<OpenWindow> OpenAll(KeyGroupState group, ReadOnlySpan<byte> key, int triggerSlots)
    {
        var (windows, prefix) = (new List<OpenWindow>(), Entry(key, []));
        group.Table.Scan(prefix, prefix.Length, (entry, stored) =>
        {
            windows.Add(new OpenWindow(group, entry.ToArray(), stored, triggerSlots));
            return true;
        });
        return windows;
    }

    public void Append(ReadOnlySpan<byte> values, long count)
    {
        Bags.Append(_group.Table, BagAddress(), values);
        _bagBytes += values.Length;
        Count += count;
    }

    /// <summary>Shows the values, some whole ones at a time.</summary>
    public void ReadValues(Action<ReadOnlySpan<byte>> consume)
    {
        using var values = new ByteBuffer();
        for (int? chunk = Count > 0 ? 0 : null; chunk is not null; values.Clear())
        {
            chunk = Bags.Read(_group.Table, BagAddress(), chunk.Value, values, MoveBytes);
            consume(values.Span);
        }
    }

    public void ClearValues()
    {
        if (Count > 0)
        {
            Bags.Clear(_group.Table, BagAddress());
            _bagBytes = Count = 0;
        }
    }

    /// <summary>Takes another window's values, and removes it.</summary>
    public void Absorb(OpenWindow other)
    {
        if (other._bagBytes > _bagBytes)
        {
            (_bagId, other._bagId, _bagBytes, other._bagBytes, Count, other.Count) = (other._bagId, _bagId, other._bagBytes, _bagBytes, other.Count, Count);
        }

        other.ReadValues(values => Append(values, 0));
        Count += other.Count;
        other.Delete();
    }

    public void Save(long eventTime, long processingTime, long hold)
    {
        Index(eventTime, processingTime, hold);
        using var stored = new ByteBuffer();
        State.Write(stored);
        stored.WriteTimestamp(_bagId);
        stored.WriteVarint(_bagBytes);
        stored.WriteVarint(Count);
        foreach (var time in (ReadOnlySpan<long>)[eventTime, processingTime, hold])
        {
            stored.WriteVarint(time ^ EventTime.Never);
        }

        _group.Table.Put(_entry, stored.Span);
    }

    public void Delete()
    {
        ClearValues();

        // A window that was ever saved has an event time.
        if (_indexed.Event != EventTime.Never)
        {
            _group.Table.Delete(_entry);
        }

        Index(EventTime.Never, EventTime.Never, EventTime.Never);
    }

    /// <summary>Stored so that "never", the commonest, takes one byte.</summary>
    private static long ReadTime(ref ByteReader reader) => reader.ReadVarint() ^ EventTime.Never;

    private static byte[] Entry(ReadOnlySpan<byte> key, ReadOnlySpan<byte> window)
    {
        using var entry = new ByteBuffer();
        entry.WriteByte(Space.Windows);
        entry.WriteLengthPrefixed(key);
        entry.Write(window);
        return entry.ToArray();
    }

    private byte[] BagAddress()
    {
        byte[] address = [.. _entry.AsSpan(..^Window.Length), .. new byte[sizeof(long)]];
        address[0] = Space.PaneValues;
        System.Buffers.Binary.BinaryPrimitives.WriteInt64BigEndian(address.AsSpan(^sizeof(long)), _bagId);
        return address;
    }

    private void Index(long eventTime, long processingTime, long hold)
    {
        _group.EventTimers.Move(_entry, _indexed.Event, eventTime);
        _group.ProcessingTimers.Move(_entry, _indexed.Processing, processingTime);
        _group.Holds.Move(_entry, _indexed.Hold, hold);
        _indexed = (eventTime, processingTime, hold);
    }
}
