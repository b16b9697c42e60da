using System.Text;
using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>
/// Stores a stateful DoFn's timers. The Fn API's threads call <see cref="Apply"/>, which takes <see cref="KeyedState.Lock"/>.
/// All else takes no lock, and is for <see cref="TimerRunner"/> to use while no bundle is open.
/// </summary>
/// <remarks>
/// A timer's name is its <see cref="KeyAndWindow"/>, and then its family's id and its tag, each length-prefixed. Its key in the
/// table is <see cref="KeyPrefix.Timers"/> and the name. The entry holds its "times", which are what follows the clear flag on
/// the wire: fire time, hold time and pane. The key group also indexes it by its fire time, and by its hold if it has one.
/// </remarks>
internal sealed class UserTimers : IDisposable
{
    private readonly TaskDefinition _task;
    private readonly KeyedState _state;
    private readonly TimerFamily[] _families;
    private readonly byte[][] _familyIds;
    private readonly ByteBuffer _tableKey = new();

    /// <summary>By name, for each timer that was set or cleared while tracking: whether it existed before.</summary>
    private readonly Dictionary<byte[], bool> _existedBefore = new(BytesComparer.Instance);

    private bool _isTracking;

    public UserTimers(TaskDefinition task, KeyedState state)
    {
        _task = task;
        _state = state;
        _families = [.. task.Stage.BundleDescriptor.TimerFamilies];
        _familyIds = [.. _families.Select(family => Encoding.UTF8.GetBytes(family.FamilyId))];
    }

    public static bool Exists(KeyGroupState group, ReadOnlySpan<byte> name) => group.Table.Get(TableKeyOf(name)) is not null;

    public static long FireTimeOf(KeyGroupState group, ReadOnlySpan<byte> name) =>
        new ByteReader(group.Table.Get(TableKeyOf(name))).ReadTimestamp();

    /// <summary>Sets and clears timers of one family, as the harness encoded them. See <see cref="TimerEncoding"/>.</summary>
    public void Apply(int family, ReadOnlySpan<byte> timers)
    {
        lock (_state.Lock)
        {
            var reader = new ByteReader(timers);
            while (!reader.AtEnd)
            {
                ApplyNext(family, ref reader);
            }
        }
    }

    /// <summary>Removes a timer, and encodes its firing into the buffer of its family.</summary>
    public void Fire(KeyGroupState group, ReadOnlySpan<byte> name, IReadOnlyList<ByteBuffer> firingsByFamily)
    {
        var tableKey = TableKeyOf(name);
        var family = FamilyOf(name, out var tag);
        var times = new ByteReader(group.Table.Get(tableKey));
        var fireTime = times.ReadTimestamp();
        if (IsOnTestStreamClock(family))
        {
            fireTime = TestStreamClock.ToSdkTime(fireTime, _task.Clocks);
        }

        var firings = firingsByFamily[family];
        TimerEncoding.WriteHeader(firings, KeyAndWindow.OfTimer(name), tag);
        firings.WriteTimestamp(fireTime);
        firings.Write(times.Rest);
        Store(group, family, tableKey, times: []);
    }

    /// <summary>The name of the timer that is to fire next for a key and window, if any. Event-time timers go first.</summary>
    public byte[]? FirstOf(KeyGroupState group, ReadOnlySpan<byte> keyAndWindow)
    {
        byte[]? first = null;
        (bool IsProcessingTime, long FireTime) firstOrder = default;
        var prefix = TableKeyOf(keyAndWindow);
        group.Table.Scan(prefix, prefix.Length, (tableKey, times) =>
        {
            var name = NameOf(tableKey);
            var order = (IsProcessingTime: !IsEventTime(name), FireTime: new ByteReader(times).ReadTimestamp());
            if (first is null || order.CompareTo(firstOrder) < 0)
            {
                first = name.ToArray();
                firstOrder = order;
            }

            return true;
        });
        return first;
    }

    /// <summary>Starts to note which timers the harness creates, unless that has already started.</summary>
    public void StartTracking() => _isTracking = true;

    /// <returns>The names of the timers that were set or cleared while tracking, and had not existed before.</returns>
    public List<byte[]> StopTracking()
    {
        List<byte[]> names = [.. _existedBefore.Where(timer => !timer.Value).Select(timer => timer.Key)];
        _existedBefore.Clear();
        _isTracking = false;
        return names;
    }

    public bool IsEventTime(ReadOnlySpan<byte> name) => IsEventTime(FamilyOf(name, out _));

    public string FamilyIdOf(ReadOnlySpan<byte> name) => _families[FamilyOf(name, out _)].FamilyId;

    public void Clear(KeyGroupState group, ReadOnlySpan<byte> name) => Store(group, FamilyOf(name, out _), TableKeyOf(name), times: []);

    /// <returns>How many timers the key and window had.</returns>
    public int ClearAll(KeyGroupState group, ReadOnlySpan<byte> keyAndWindow)
    {
        // A table cannot be changed during a scan.
        var tableKeys = new List<byte[]>();
        var prefix = TableKeyOf(keyAndWindow);
        group.Table.Scan(prefix, prefix.Length, (tableKey, _) =>
        {
            tableKeys.Add(tableKey.ToArray());
            return true;
        });
        foreach (var tableKey in tableKeys)
        {
            Store(group, FamilyOf(NameOf(tableKey), out _), tableKey, times: []);
        }

        return tableKeys.Count;
    }

    public void Dispose() => _tableKey.Dispose();

    private static byte[] TableKeyOf(ReadOnlySpan<byte> name) => [KeyPrefix.Timers, .. name];

    private static ReadOnlySpan<byte> NameOf(ReadOnlySpan<byte> tableKey) => tableKey[KeyPrefix.Length..];

    /// <summary>Reads one timer, and sets or clears it in each of its windows.</summary>
    private void ApplyNext(int family, ref ByteReader reader)
    {
        var windowCoder = _task.Coder.Window.Wire;
        var key = reader.Read(_task.Coder.Key!);
        var tag = reader.ReadLengthPrefixed();
        var windows = reader.Read(windowCoder.SkipIterable(reader.Rest, 0));
        var isCleared = reader.ReadByte() != TimerEncoding.NotCleared;
        var times = isCleared ? [] : reader.Read(Pane.Skip(reader.Rest, TimerEncoding.TimestampsBytes));

        // Nearly every timer is in one window, which needs no list.
        var windowCount = new ByteReader(windows).ReadInt32();
        if (windowCount == 1)
        {
            ApplyInWindow(family, key, windows[sizeof(int)..], tag, times);
            return;
        }

        var windowReader = new ByteReader(windows);
        foreach (var window in windowCoder.ReadIterable(ref windowReader))
        {
            ApplyInWindow(family, key, window, tag, times);
        }
    }

    private void ApplyInWindow(
        int family,
        ReadOnlySpan<byte> key,
        ReadOnlySpan<byte> window,
        ReadOnlySpan<byte> tag,
        ReadOnlySpan<byte> times)
    {
        _tableKey.Clear();
        _tableKey.WriteByte(KeyPrefix.Timers);
        KeyAndWindow.Write(_tableKey, key, window);
        _tableKey.WriteLengthPrefixed(_familyIds[family]);
        _tableKey.WriteLengthPrefixed(tag);
        var group = _state.GroupOf(key);
        if (_isTracking)
        {
            var exists = group.Table.Get(_tableKey.Span) is not null;
            _existedBefore.TryAdd(NameOf(_tableKey.Span).ToArray(), exists);
        }

        if (times.IsEmpty || !IsOnTestStreamClock(family))
        {
            Store(group, family, _tableKey.Span, times);
            return;
        }

        using var converted = new ByteBuffer();
        var reader = new ByteReader(times);
        var sdkFireTime = reader.ReadTimestamp();
        converted.WriteTimestamp(TestStreamClock.ToRunnerTime(sdkFireTime, _task.Clocks));
        converted.Write(reader.Rest);
        Store(group, family, _tableKey.Span, converted.Span);
    }

    /// <summary>Whether a TestStream has moved the family's clock away from the real one, by which the SDK sets timers.</summary>
    private bool IsOnTestStreamClock(int family) => _task.Clocks.TimerOffset != 0 && !IsEventTime(family);

    private bool IsEventTime(int family) => _families[family].Domain == TimeDomain.Types.Enum.EventTime;

    /// <summary>A name holds its family's id and not its index, which may differ in a job that resumes from a checkpoint.</summary>
    private int FamilyOf(ReadOnlySpan<byte> name, out ReadOnlySpan<byte> tag)
    {
        var reader = new ByteReader(name[KeyAndWindow.OfTimer(name).Length..]);
        var id = reader.ReadLengthPrefixed();
        tag = reader.ReadLengthPrefixed();
        for (var family = 0; family < _familyIds.Length; family++)
        {
            if (id.SequenceEqual(_familyIds[family]))
            {
                return family;
            }
        }

        throw FailureException.Fatal(
            $"The saved state has a timer of the family '{Encoding.UTF8.GetString(id)}', which the DoFn does not declare.");
    }

    /// <summary>Changes a timer's entry, and its places in the indexes.</summary>
    /// <param name="times">Empty to clear the timer.</param>
    private void Store(KeyGroupState group, int family, ReadOnlySpan<byte> tableKey, ReadOnlySpan<byte> times)
    {
        var oldTimes = group.Table.Get(tableKey);
        if (times.SequenceEqual(oldTimes))
        {
            return;
        }

        var before = IndexedTimesOf(family, oldTimes);
        var after = IndexedTimesOf(family, times);
        var index = IsEventTime(family) ? group.EventTimers : group.ProcessingTimers;
        index.Move(NameOf(tableKey), before.Fire, after.Fire);
        group.Holds.Move(tableKey, before.Hold, after.Hold);
        if (times.IsEmpty)
        {
            group.Table.Delete(tableKey);
        }
        else
        {
            group.Table.Put(tableKey, times);
        }
    }

    private (long Fire, long Hold) IndexedTimesOf(int family, ReadOnlySpan<byte> times)
    {
        if (times.IsEmpty)
        {
            return (EventTime.Never, EventTime.Never);
        }

        var reader = new ByteReader(times);
        var fire = EventTime.Clamp(reader.ReadTimestamp());
        var hold = EventTime.Clamp(reader.ReadTimestamp());

        // An event-time timer fires before the output watermark can pass it, so only a hold before its fire time has any effect.
        // For "no hold", Go sends the maximum timestamp, and Java one more than that.
        var noEffectFrom = IsEventTime(family) ? fire : EventTime.Max;
        return (fire, hold < noEffectFrom ? hold : EventTime.Never);
    }
}
