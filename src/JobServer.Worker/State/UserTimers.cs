using System.Text;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>
/// A stateful DoFn's timers. A timer's name is its cell (key and window), family and tag, each length-prefixed. Its entry
/// holds what follows the clear flag on the wire: fire time, hold time and pane.
/// </summary>
internal sealed class UserTimers(Attempt attempt, KeyedState state) : IDisposable
{
    private readonly TimerFamily[] _families = [.. attempt.Stage.Program.TimerFamilies];
    private readonly byte[][] _familyIds = [.. attempt.Stage.Program.TimerFamilies.Select(family => Encoding.UTF8.GetBytes(family.FamilyId))];
    private readonly ByteBuffer _key = new();

    /// <summary>Ignore new processing-time timers, so that one that sets itself again cannot keep a drain from ending.</summary>
    public bool RefuseProcessingTime { get; set; }

    public static void WriteCell(ByteBuffer output, ReadOnlySpan<byte> key, ReadOnlySpan<byte> window)
    {
        output.WriteLengthPrefixed(key);
        output.WriteLengthPrefixed(window);
    }

    /// <summary>The cell that a timer's name starts with.</summary>
    public static ReadOnlySpan<byte> CellOf(ReadOnlySpan<byte> name)
    {
        var reader = new ByteReader(name);
        reader.ReadLengthPrefixed();
        reader.ReadLengthPrefixed();
        return name[..^reader.Rest.Length];
    }

    /// <summary>Encodes a timer that fires, up to its times.</summary>
    public static void WriteFiring(ByteBuffer output, ReadOnlySpan<byte> cell, ReadOnlySpan<byte> tag)
    {
        var reader = new ByteReader(cell);
        output.Write(reader.ReadLengthPrefixed());
        output.WriteLengthPrefixed(tag);
        output.WriteInt32(1);
        output.Write(reader.ReadLengthPrefixed());
        output.WriteByte(0);
    }

    /// <summary>Sets and clears timers, as the harness encoded them.</summary>
    public void Apply(int family, ReadOnlySpan<byte> timers)
    {
        lock (state.Lock)
        {
            for (var reader = new ByteReader(timers); !reader.AtEnd;)
            {
                var key = reader.Read(attempt.Coder.Key!);
                var tag = reader.ReadLengthPrefixed();
                var windows = reader.Read(attempt.Coder.Window.Wire.SkipMany(reader.Rest, 0));
                var cleared = reader.ReadByte() != 0;
                var times = cleared ? [] : reader.Read(Pane.Skip(reader.Rest, 2 * sizeof(long)));
                if (new ByteReader(windows).ReadInt32() == 1)
                {
                    Apply(family, key, windows[sizeof(int)..], tag, times);
                    continue;
                }

                var several = new ByteReader(windows);
                foreach (var window in attempt.Coder.Window.Wire.ReadMany(ref several))
                {
                    Apply(family, key, window, tag, times);
                }
            }
        }
    }

    /// <summary>Removes a timer, and adds its firing to its family's buffer.</summary>
    public void Fire(KeyGroupState group, ReadOnlySpan<byte> name, IReadOnlyList<ByteBuffer> byFamily)
    {
        byte[] entry = [Space.Timers, .. name];
        var family = FamilyOf(name, out var tag);
        WriteFiring(byFamily[family], CellOf(name), tag);
        byFamily[family].Write(group.Table.Get(entry));
        Set(group, family, entry, []);
    }

    public void ClearAll(KeyGroupState group, ReadOnlySpan<byte> cell)
    {
        var entries = new List<byte[]>();
        group.Table.Scan([Space.Timers, .. cell], 1 + cell.Length, (key, _) =>
        {
            entries.Add(key.ToArray());
            return true;
        });
        entries.ForEach(entry => Set(group, FamilyOf(entry.AsSpan(1), out _), entry, []));
    }

    public void Dispose() => _key.Dispose();

    private void Apply(int family, ReadOnlySpan<byte> key, ReadOnlySpan<byte> window, ReadOnlySpan<byte> tag, ReadOnlySpan<byte> times)
    {
        _key.Clear();
        _key.WriteByte(Space.Timers);
        WriteCell(_key, key, window);
        _key.WriteLengthPrefixed(_familyIds[family]);
        _key.WriteLengthPrefixed(tag);
        Set(state.Of(key), family, _key.Span, RefuseProcessingTime && !IsEventTime(family) ? [] : times);
    }

    private bool IsEventTime(int family) => _families[family].Domain == TimeDomain.Types.Enum.EventTime;

    private int FamilyOf(ReadOnlySpan<byte> name, out ReadOnlySpan<byte> tag)
    {
        var reader = new ByteReader(name[CellOf(name).Length..]);
        var id = reader.ReadLengthPrefixed();
        tag = reader.ReadLengthPrefixed();
        for (var family = 0; family < _familyIds.Length; family++)
        {
            if (id.SequenceEqual(_familyIds[family]))
            {
                return family;
            }
        }

        throw FailureException.Fatal($"The saved state has a timer of the family '{Encoding.UTF8.GetString(id)}', which the DoFn does not declare.");
    }

    /// <param name="times">Empty to clear the timer.</param>
    private void Set(KeyGroupState group, int family, ReadOnlySpan<byte> entry, ReadOnlySpan<byte> times)
    {
        var old = group.Table.Get(entry);
        if (times.SequenceEqual(old))
        {
            return;
        }

        var (before, after) = (Indexed(family, old), Indexed(family, times));
        (IsEventTime(family) ? group.EventTimers : group.ProcessingTimers).Move(entry[1..], before.Fire, after.Fire);
        group.Holds.Move(entry, before.Hold, after.Hold);
        if (times.IsEmpty)
        {
            group.Table.Delete(entry);
        }
        else
        {
            group.Table.Put(entry, times);
        }
    }

    /// <summary>An event-time timer fires in the round that passes it, so only a hold before its time has any effect.</summary>
    private (long Fire, long Hold) Indexed(int family, ReadOnlySpan<byte> times)
    {
        if (times.IsEmpty)
        {
            return (EventTime.Never, EventTime.Never);
        }

        var reader = new ByteReader(times);
        var (fire, hold) = (EventTime.Clamp(reader.ReadTimestamp()), EventTime.Clamp(reader.ReadTimestamp()));
        return (fire, hold < (IsEventTime(family) ? fire : EventTime.Max) ? hold : EventTime.Never);
    }
}
