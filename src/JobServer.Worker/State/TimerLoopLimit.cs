using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Shuffle;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>
/// Stops timers that would set themselves again for ever. <see cref="TimerRunner"/> calls it, while no bundle is open.
/// </summary>
/// <remarks>
/// Some timers fire without waiting for their time: those of an expired window, and processing-time timers once the input has
/// ended. Whatever such a firing sets would fire at once too. So each timer that it creates is checked by these rules:
/// 1. If the firing made the state of its key and window smaller, the DoFn is emitting a buffer in parts. Its timers are kept.
/// 2. An event-time timer that is no later than the window's expiry is kept.
/// 3. An event-time timer after the expiry is kept, unless another such timer set it.
/// 4. A processing-time timer is kept only at the end of the input, outside a drain, and if it is not the same timer again on
///    unchanged state.
/// 5. Rules 3 and 4 keep timers at most <see cref="MaxRepeats"/> times for one key and window.
/// </remarks>
internal sealed class TimerLoopLimit(TaskDefinition task, UserTimers timers, DropCounters drops, OneTimeWarnings warnings)
{
    /// <summary>This ends a loop that changes its state each time, such as one that counts its own firings.</summary>
    private const int MaxRepeats = 1000;

    /// <summary>After this many bundles of timers in one round, the user is told why the round does not end.</summary>
    private const int BundlesBeforeWarning = 10_000;

    private const ulong HashMultiplier = 31;

    private readonly long _allowedLateness = PlanWindowing.AllowedLateness(task.Stage);

    /// <summary>By key and window: the firings of the next bundle whose new timers are to be checked.</summary>
    private readonly Dictionary<byte[], CheckedFiring> _firings = new(BytesComparer.Instance);

    /// <summary>The keys and windows that have gone on after such a firing, and how often rule 3 or 4 has let them.</summary>
    private readonly Dictionary<byte[], int> _repeats = new(BytesComparer.Instance);

    private enum TimerKind
    {
        EventTime,
        EventTimeAfterExpiry,
        ProcessingTime,
    }

    /// <summary>Call while the timer is still in the table.</summary>
    public void BeforeFiring(KeyGroupState group, byte[] name, long watermark)
    {
        var kind = KindOf(group, name);
        var keyAndWindow = KeyAndWindow.OfTimer(name);
        var needsCheck = kind switch
        {
            TimerKind.EventTimeAfterExpiry => true,
            TimerKind.ProcessingTime => HasProcessingTimeEnded(watermark) || ExpiryOf(keyAndWindow) < watermark,

            // An ordinary timer is checked only if a checked firing led to it, since a loop may pass through it.
            _ => _repeats.GetAlternateLookup<ReadOnlySpan<byte>>().ContainsKey(keyAndWindow),
        };
        if (needsCheck)
        {
            _firings[keyAndWindow.ToArray()] = new CheckedFiring(group, name, kind, SummarizeState(group, keyAndWindow));
            timers.StartTracking();
        }
    }

    /// <summary>Drops those of the bundle's new timers that may not be kept.</summary>
    public void AfterBundle(long watermark)
    {
        var newTimers = timers.StopTracking();
        var byKeyAndWindow = newTimers.GroupBy(name => KeyAndWindow.OfTimer(name).ToArray(), BytesComparer.Instance);
        foreach (var names in byKeyAndWindow)
        {
            if (_firings.TryGetValue(names.Key, out var firing))
            {
                CheckNewTimers(names.Key, firing, names, watermark);
            }
        }

        _firings.Clear();
    }

    /// <summary>A chain of ordinary event-time timers is valid however long it is, so it gets only a warning.</summary>
    /// <param name="bundles">How many bundles of timers the task has run.</param>
    public void WarnIfLong(int bundles, long watermark)
    {
        if (bundles != BundlesBeforeWarning)
        {
            return;
        }

        warnings.Warn(
            task.Stage,
            "long-timer-loop",
            $"'{task.TransformName}' has fired timers in {bundles} bundles, one after another, with the watermark at " +
            $"{EventTime.Describe(watermark)}. If a timer sets itself again each time that it fires, the job cannot go on. " +
            "Give the timer a time at which to stop.");
    }

    /// <summary>Whether the input has ended, or a TestStream has advanced the clock to infinity.</summary>
    private bool HasProcessingTimeEnded(long watermark) =>
        (task.Clocks.FastForward && watermark >= EventTime.Max) || task.Clocks.TimerTime >= EventTime.Max;

    private void CheckNewTimers(byte[] keyAndWindow, CheckedFiring firing, IEnumerable<byte[]> names, long watermark)
    {
        var stateAfter = SummarizeState(firing.Group, keyAndWindow);
        if (stateAfter.Bytes < firing.StateBefore.Bytes)
        {
            return;
        }

        var repeats = _repeats.GetValueOrDefault(keyAndWindow);
        foreach (var name in names)
        {
            // The DoFn may have cleared the timer again.
            if (!UserTimers.Exists(firing.Group, name))
            {
                continue;
            }

            var kind = KindOf(firing.Group, name);
            if (kind == TimerKind.EventTime)
            {
                _repeats.TryAdd(keyAndWindow, repeats);
            }
            else if (repeats < MaxRepeats && MayFollow(firing, stateAfter, name, kind, watermark))
            {
                _repeats[keyAndWindow] = repeats + 1;
            }
            else
            {
                Drop(firing.Group, name);
            }
        }
    }

    /// <summary>Rules 3 and 4.</summary>
    private bool MayFollow(CheckedFiring firing, StateSummary stateAfter, byte[] name, TimerKind kind, long watermark)
    {
        if (kind == TimerKind.EventTimeAfterExpiry)
        {
            return firing.Kind != TimerKind.EventTimeAfterExpiry;
        }

        // The user asks for a drain in order to end the job, so it does not run on for a periodic timer.
        if (!HasProcessingTimeEnded(watermark) || task.Spec.Draining)
        {
            return false;
        }

        var isSameTimer = name.AsSpan().SequenceEqual(firing.Name);
        return !isSameTimer || stateAfter != firing.StateBefore;
    }

    private void Drop(KeyGroupState group, byte[] name)
    {
        timers.Clear(group, name);
        drops.Timers++;
        warnings.Warn(
            task.Stage,
            "timer-loop",
            $"The timer '{timers.FamilyIdOf(name)}' of '{task.TransformName}' was set again after its window had expired or " +
            "the input had ended. It was dropped, so that it cannot go on for ever. Whatever the DoFn still held in state for it " +
            $"was not emitted. The counter {DropCounters.TimersCounterName} counts such timers.");
    }

    private TimerKind KindOf(KeyGroupState group, byte[] name)
    {
        if (!timers.IsEventTime(name))
        {
            return TimerKind.ProcessingTime;
        }

        var expiry = ExpiryOf(KeyAndWindow.OfTimer(name));
        if (expiry != EventTime.Never && UserTimers.FireTimeOf(group, name) > expiry)
        {
            return TimerKind.EventTimeAfterExpiry;
        }

        return TimerKind.EventTime;
    }

    /// <summary>The global window stays open for its timers, so here it never expires.</summary>
    private long ExpiryOf(ReadOnlySpan<byte> keyAndWindow)
    {
        var windowEnd = task.Coder.Window.MaxTimestamp(KeyAndWindow.WindowOf(keyAndWindow));
        var expiry = EventTime.Expiry(windowEnd, _allowedLateness);
        return expiry >= EventTime.EndOfGlobalWindow ? EventTime.Never : expiry;
    }

    private StateSummary SummarizeState(KeyGroupState group, ReadOnlySpan<byte> keyAndWindow)
    {
        using var prefix = new ByteBuffer();
        var bareWindow = task.Coder.Window.WithoutRunnerPrefix(KeyAndWindow.WindowOf(keyAndWindow));
        UserState.WritePrefix(prefix, KeyAndWindow.KeyOf(keyAndWindow), bareWindow);
        var bytes = 0L;
        var hash = 0UL;
        group.Table.Scan(prefix.Span, prefix.Length, (key, value) =>
        {
            bytes += key.Length + value.Length;
            hash = (hash * HashMultiplier) + KeyHash.Of(key);
            hash = (hash * HashMultiplier) + KeyHash.Of(value);
            return true;
        });
        return new StateSummary(bytes, hash);
    }

    /// <summary>Enough of the user state of a key and window to see whether it has shrunk, or changed at all.</summary>
    private readonly record struct StateSummary(long Bytes, ulong Hash);

    private readonly record struct CheckedFiring(KeyGroupState Group, byte[] Name, TimerKind Kind, StateSummary StateBefore);
}
