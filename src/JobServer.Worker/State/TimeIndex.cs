using JobServer.Model;
using JobServer.Storage.Tables;

namespace JobServer.Worker.State;

/// <summary>
/// A set of names, each with a time, that is kept in order of time in a key group's table. A member is an empty entry whose key
/// is <c>prefix, time, name</c>. A name whose time is <see cref="EventTime.Never"/> is not in the index.
/// </summary>
/// <remarks>
/// The index remembers a lower bound on its times. Scans start there, and so skip the tombstones of earlier members. While the
/// bound is later than the time that is asked about, the table is not read at all.
/// </remarks>
/// <param name="prefix">One of <see cref="KeyPrefix"/>.</param>
/// <param name="storedFirst">The earliest time in the stored version of the index.</param>
internal sealed class TimeIndex(Table table, byte prefix, long storedFirst)
{
    private const int NameOffset = KeyPrefix.Length + sizeof(long);

    private long _lowerBound = storedFirst;

    /// <summary>Whether the lower bound is known to be the earliest time. It is not once a member at that time has gone.</summary>
    private bool _boundIsExact = true;

    /// <summary>The earliest time, or <see cref="EventTime.Never"/> if the index is empty.</summary>
    public long First
    {
        get
        {
            if (!_boundIsExact)
            {
                var first = EventTime.Never;
                Scan(EventTime.Max, (time, _) =>
                {
                    first = time;
                    return false;
                });
                SetExactBound(first);
            }

            return _lowerBound;
        }
    }

    /// <summary>Adding a name again with the same time changes nothing.</summary>
    public void Add(ReadOnlySpan<byte> name, long time) => Move(name, from: EventTime.Never, to: time);

    public void Remove(ReadOnlySpan<byte> name, long time) => Move(name, from: time, to: EventTime.Never);

    /// <summary>Changes a name's time. The index cannot look a name up, so the caller must know the old one.</summary>
    public void Move(ReadOnlySpan<byte> name, long from, long to)
    {
        if (from == to)
        {
            return;
        }

        using var buffer = new ByteBuffer();
        if (from != EventTime.Never)
        {
            table.Delete(EncodeKey(buffer, from, name));
            if (from == _lowerBound)
            {
                _boundIsExact = false;
            }
        }

        if (to != EventTime.Never)
        {
            table.Put(EncodeKey(buffer, to, name), []);
            if (to <= _lowerBound)
            {
                SetExactBound(to);
            }
        }
    }

    /// <summary>The earliest members whose time is at most <paramref name="until"/>.</summary>
    public List<(long Time, byte[] Name)> Due(long until, int maxCount)
    {
        var due = new List<(long, byte[])>();
        Scan(until, (time, name) =>
        {
            due.Add((time, name.ToArray()));
            return due.Count < maxCount;
        });
        return due;
    }

    /// <summary>Visits the members whose time is at most <paramref name="until"/>, in order.</summary>
    /// <param name="visit">Takes a time and a name, and returns false to stop. It must not change the table.</param>
    public void Scan(long until, Func<long, ReadOnlySpan<byte>, bool> visit)
    {
        if (_lowerBound > until)
        {
            return;
        }

        var first = EventTime.Never;
        using var buffer = new ByteBuffer();
        table.Scan(EncodeKey(buffer, _lowerBound, []), KeyPrefix.Length, (key, _) =>
        {
            var time = new ByteReader(key[KeyPrefix.Length..]).ReadTimestamp();
            first = Math.Min(first, time);
            return time <= until && visit(time, key[NameOffset..]);
        });
        SetExactBound(first);
    }

    private void SetExactBound(long first)
    {
        _lowerBound = first;
        _boundIsExact = true;
    }

    private ReadOnlySpan<byte> EncodeKey(ByteBuffer buffer, long time, ReadOnlySpan<byte> name)
    {
        buffer.Clear();
        buffer.WriteByte(prefix);
        buffer.WriteTimestamp(time);
        buffer.Write(name);
        return buffer.Span;
    }
}
