using JobServer.Model;
using JobServer.Shuffle;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>
/// Stops timers that would set themselves again for ever. Some timers fire without waiting for their time: those of an expired window,
/// and processing-time timers once the input has ended. Nothing else bounds what such a firing sets, so each new timer is judged here:
/// - If the firing made the key's state smaller, the DoFn is emitting a buffer in parts, and its timers are kept.
/// - An event-time timer inside the window's life is kept. One after the window's expiry is kept, unless another such timer set it.
/// - A processing-time timer is kept only at the end of the input, if it is not the same timer again on the same state.
/// </summary>
internal sealed class TimerLoopLimit(Attempt attempt, UserTimers timers, long watermark)
{
    /// <summary>How often one cell may set such timers without making its state smaller. This ends a loop that counts its own firings.</summary>
    private const int MaxRepeats = 1000;

    private readonly long _lateness = EventTime.Clamp(attempt.Stage.Windowing.AllowedLateness);

    /// <summary>By cell: the firings of the open bundle that are to be judged.</summary>
    private readonly Dictionary<byte[], Firing> _firings = new(BytesComparer.Instance);

    /// <summary>The cells that have gone on after such a firing, and how often.</summary>
    private readonly Dictionary<byte[], int> _repeats = new(BytesComparer.Instance);

    private enum TimerKind
    {
        EventTime,
        EventTimeAfterExpiry,
        ProcessingTime,
    }

    /// <summary>Processing time has no more meaning: the input has ended, or a TestStream has advanced the clock to infinity.</summary>
    private bool ProcessingTimeEnded =>
        (attempt.Clocks.FastForward && watermark >= EventTime.Max) || attempt.Clocks.TimerTime >= EventTime.Max;

    /// <summary>Call while the timer is still in the table.</summary>
    public void BeforeFiring(KeyGroupState group, byte[] name)
    {
        var kind = KindOf(group, name);
        var cell = UserTimers.CellOf(name);
        var judged = kind switch
        {
            TimerKind.EventTimeAfterExpiry => true,
            TimerKind.ProcessingTime => ProcessingTimeEnded || ExpiryOf(cell) < watermark,
            _ => _repeats.GetAlternateLookup<ReadOnlySpan<byte>>().ContainsKey(cell),
        };
        if (judged)
        {
            _firings[cell.ToArray()] = new Firing(group, name, kind, Summarize(group, cell));
            timers.TracksNewTimers = true;
        }
    }

    /// <summary>Drops those of the bundle's new timers that may not be kept.</summary>
    public void AfterBundle()
    {
        var newTimers = timers.TakeNewTimers();
        timers.TracksNewTimers = false;
        foreach (var ofCell in newTimers.GroupBy(name => UserTimers.CellOf(name).ToArray(), BytesComparer.Instance))
        {
            if (_firings.TryGetValue(ofCell.Key, out var firing))
            {
                Judge(ofCell.Key, firing, ofCell);
            }
        }

        _firings.Clear();
    }

    private void Judge(byte[] cell, Firing firing, IEnumerable<byte[]> newTimers)
    {
        var state = Summarize(firing.Group, cell);
        if (state.Bytes < firing.StateBefore.Bytes)
        {
            return;
        }

        var repeats = _repeats.GetValueOrDefault(cell);
        foreach (var name in newTimers)
        {
            if (!UserTimers.Exists(firing.Group, name))
            {
                continue;
            }

            var kind = KindOf(firing.Group, name);
            if (kind == TimerKind.EventTime)
            {
                _repeats.TryAdd(cell, repeats);
            }
            else if (repeats < MaxRepeats && MayFollow(firing, state, name, kind))
            {
                _repeats[cell] = repeats + 1;
            }
            else
            {
                Drop(firing.Group, name);
            }
        }
    }

    private bool MayFollow(Firing firing, StateSummary state, byte[] name, TimerKind kind)
    {
        if (kind == TimerKind.EventTimeAfterExpiry)
        {
            return firing.Kind != TimerKind.EventTimeAfterExpiry;
        }

        // A drain is asked for to end the job, so it does not run on for a heartbeat.
        if (!ProcessingTimeEnded || attempt.Spec.Draining)
        {
            return false;
        }

        return state != firing.StateBefore || !name.AsSpan().SequenceEqual(firing.Name);
    }

    private void Drop(KeyGroupState group, byte[] name)
    {
        timers.Clear(group, name);
        attempt.DropTimers(1);
        attempt.WarnOnce(
            "timer-loop",
            $"The timer '{timers.FamilyIdOf(name)}' of '{attempt.TransformName}' was set again after its window had expired or the input " +
            "had ended. It was dropped, so that it cannot go on for ever. Whatever the DoFn still held in state for it was not emitted. " +
            $"The counter {Attempt.DroppedTimersCounter} counts such timers.");
    }

    private TimerKind KindOf(KeyGroupState group, byte[] name)
    {
        if (!timers.IsEventTime(name))
        {
            return TimerKind.ProcessingTime;
        }

        var expiry = ExpiryOf(UserTimers.CellOf(name));
        if (expiry != EventTime.Never && UserTimers.FireTimeOf(group, name) > expiry)
        {
            return TimerKind.EventTimeAfterExpiry;
        }

        return TimerKind.EventTime;
    }

    /// <summary>The global window stays open for its timers, so here it never expires.</summary>
    private long ExpiryOf(ReadOnlySpan<byte> cell)
    {
        var expiry = EventTime.Expiry(attempt.Coder.Window.MaxTimestamp(UserTimers.WindowOf(cell)), _lateness);
        return expiry >= EventTime.EndOfGlobalWindow ? EventTime.Never : expiry;
    }

    private StateSummary Summarize(KeyGroupState group, ReadOnlySpan<byte> cell)
    {
        using var prefix = new ByteBuffer();
        UserState.WritePrefix(prefix, UserTimers.KeyOf(cell), attempt.Coder.Window.Bare(UserTimers.WindowOf(cell)));
        var bytes = 0L;
        var hash = 0UL;
        group.Table.Scan(prefix.Span, prefix.Length, (key, value) =>
        {
            bytes += key.Length + value.Length;
            hash = (hash * 31) + KeyHash.Of(key);
            hash = (hash * 31) + KeyHash.Of(value);
            return true;
        });
        return new StateSummary(bytes, hash);
    }

    private readonly record struct StateSummary(long Bytes, ulong Hash);

    private readonly record struct Firing(KeyGroupState Group, byte[] Name, TimerKind Kind, StateSummary StateBefore);
}
