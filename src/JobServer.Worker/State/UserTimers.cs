using System.Text;
using JobServer.Model;
using JobServer.Model.Plans;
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
    private readonly TimerFamily[] _families = [.. attempt.Stage.BundleDescriptor.TimerFamilies];
    private readonly byte[][] _familyIds = [.. attempt.Stage.BundleDescriptor.TimerFamilies.Select(family => Encoding.UTF8.GetBytes(family.FamilyId))];
    private readonly ByteBuffer _key = new();

    /// <summary>By name, for each timer that was set or cleared while tracking: whether it existed before.</summary>
    private readonly Dictionary<byte[], bool> _existed = new(BytesComparer.Instance);

    /// <summary>Whether to remember the timers for <see cref="TakeNewTimers"/>.</summary>
    public bool TracksNewTimers { get; set; }

    public static ReadOnlySpan<byte> KeyOf(ReadOnlySpan<byte> cell) => new ByteReader(cell).ReadLengthPrefixed();

    public static ReadOnlySpan<byte> WindowOf(ReadOnlySpan<byte> cell)
    {
        var reader = new ByteReader(cell);
        reader.ReadLengthPrefixed();
        return reader.ReadLengthPrefixed();
    }

    public static bool Exists(KeyGroupState group, ReadOnlySpan<byte> name) => group.Table.Get([Space.Timers, .. name]) is not null;

    public static long FireTimeOf(KeyGroupState group, ReadOnlySpan<byte> name) =>
        new ByteReader(group.Table.Get([Space.Timers, .. name])).ReadTimestamp();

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
        var times = new ByteReader(group.Table.Get(entry));
        var fireTime = times.ReadTimestamp();
        byFamily[family].WriteTimestamp(IsOnTestStreamClock(family) ? TestStreamClock.ToSdkTime(fireTime, attempt.Clocks) : fireTime);
        byFamily[family].Write(times.Rest);
        Set(group, family, entry, []);
    }

    /// <summary>The name of the cell's timer that is to fire next, if it has any. Event-time timers go before processing-time ones.</summary>
    public byte[]? FirstOf(KeyGroupState group, ReadOnlySpan<byte> cell)
    {
        byte[]? first = null;
        (bool IsProcessingTime, long Time) firstOrder = default;
        group.Table.Scan([Space.Timers, .. cell], 1 + cell.Length, (entry, times) =>
        {
            var order = (!IsEventTime(entry[1..]), new ByteReader(times).ReadTimestamp());
            if (first is null || order.CompareTo(firstOrder) < 0)
            {
                first = entry[1..].ToArray();
                firstOrder = order;
            }

            return true;
        });
        return first;
    }

    /// <summary>The names of the timers that were set or cleared while tracking, and had not existed before.</summary>
    public List<byte[]> TakeNewTimers()
    {
        List<byte[]> names = [.. _existed.Where(timer => !timer.Value).Select(timer => timer.Key)];
        _existed.Clear();
        return names;
    }

    public bool IsEventTime(ReadOnlySpan<byte> name) => IsEventTime(FamilyOf(name, out _));

    public string FamilyIdOf(ReadOnlySpan<byte> name) => _families[FamilyOf(name, out _)].FamilyId;

    public void Clear(KeyGroupState group, ReadOnlySpan<byte> name) => Set(group, FamilyOf(name, out _), [Space.Timers, .. name], []);

    /// <returns>How many timers the cell had.</returns>
    public int ClearAll(KeyGroupState group, ReadOnlySpan<byte> cell)
    {
        var entries = new List<byte[]>();
        group.Table.Scan([Space.Timers, .. cell], 1 + cell.Length, (key, _) =>
        {
            entries.Add(key.ToArray());
            return true;
        });
        entries.ForEach(entry => Set(group, FamilyOf(entry.AsSpan(1), out _), entry, []));
        return entries.Count;
    }

    public void Dispose() => _key.Dispose();

    private void Apply(int family, ReadOnlySpan<byte> key, ReadOnlySpan<byte> window, ReadOnlySpan<byte> tag, ReadOnlySpan<byte> times)
    {
        _key.Clear();
        _key.WriteByte(Space.Timers);
        WriteCell(_key, key, window);
        _key.WriteLengthPrefixed(_familyIds[family]);
        _key.WriteLengthPrefixed(tag);
        var group = state.Of(key);
        if (TracksNewTimers)
        {
            _existed.TryAdd(_key.Span[1..].ToArray(), group.Table.Get(_key.Span) is not null);
        }

        if (times.IsEmpty || !IsOnTestStreamClock(family))
        {
            Set(group, family, _key.Span, times);
            return;
        }

        using var converted = new ByteBuffer();
        var reader = new ByteReader(times);
        converted.WriteTimestamp(TestStreamClock.ToRunnerTime(reader.ReadTimestamp(), attempt.Clocks));
        converted.Write(reader.Rest);
        Set(group, family, _key.Span, converted.Span);
    }

    private bool IsOnTestStreamClock(int family) => attempt.Clocks.TimerOffset != 0 && !IsEventTime(family);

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
