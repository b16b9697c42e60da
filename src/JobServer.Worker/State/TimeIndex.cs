using JobServer.Model;
using JobServer.Storage.Tables;

namespace JobServer.Worker.State;

/// <summary>
/// Names in a table, in order of a time for each. It remembers a time that none is before, so that looking for the first
/// neither wades through what was deleted, nor touches the table while nothing is due.
/// </summary>
internal sealed class TimeIndex(Table table, byte space, long floor)
{
    private const int NameOffset = 1 + sizeof(long);

    private long _floor = floor;
    private bool _floorIsFirst = true;

    /// <summary>The least time, or <see cref="EventTime.Never"/>.</summary>
    public long First
    {
        get
        {
            if (!_floorIsFirst)
            {
                var first = EventTime.Never;
                Scan(EventTime.Max, (time, _) =>
                {
                    first = time;
                    return false;
                });
                (_floor, _floorIsFirst) = (first, true);
            }

            return _floor;
        }
    }

    /// <summary>Changes a name's time. Either may be <see cref="EventTime.Never"/>, for not being in the index.</summary>
    public void Move(ReadOnlySpan<byte> name, long from, long to)
    {
        if (from == to)
        {
            return;
        }

        using var key = new ByteBuffer();
        if (from != EventTime.Never)
        {
            table.Delete(Key(key, from, name));
            _floorIsFirst &= from != _floor;
        }

        if (to != EventTime.Never)
        {
            table.Put(Key(key, to, name), []);
            _floorIsFirst |= to <= _floor;
            _floor = Math.Min(_floor, to);
        }
    }

    /// <summary>The first names whose time is at most <paramref name="until"/>.</summary>
    public List<(long Time, byte[] Name)> Due(long until, int most)
    {
        var due = new List<(long, byte[])>();
        Scan(until, (time, name) =>
        {
            due.Add((time, name.ToArray()));
            return due.Count < most;
        });
        return due;
    }

    /// <summary>Shows names whose time is at most <paramref name="until"/> to <paramref name="visit"/>, in order, until it returns false.</summary>
    public void Scan(long until, Func<long, ReadOnlySpan<byte>, bool> visit)
    {
        if (_floor > until)
        {
            return;
        }

        var first = EventTime.Never;
        using var from = new ByteBuffer();
        table.Scan(Key(from, _floor, []), 1, (key, _) =>
        {
            var time = new ByteReader(key[1..]).ReadTimestamp();
            first = Math.Min(first, time);
            return time <= until && visit(time, key[NameOffset..]);
        });
        (_floor, _floorIsFirst) = (first, true);
    }

    private ReadOnlySpan<byte> Key(ByteBuffer buffer, long time, ReadOnlySpan<byte> name)
    {
        buffer.Clear();
        buffer.WriteByte(space);
        buffer.WriteTimestamp(time);
        buffer.Write(name);
        return buffer.Span;
    }
}
