using System.Diagnostics;
using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>
/// Fires a stateful DoFn's due timers and expires its windows, once <see cref="StatefulTask"/> has processed the round's
/// elements. It runs on the task's thread. It uses the tables only while no bundle is open, and so without their lock.
/// </summary>
/// <remarks>
/// It does the first of these that has any work, as one bundle, and then starts again from the top until none has.
/// <para>
/// 1. Fire event-time timers. One is due once the watermark is past its time.
/// 2. Fire processing-time timers. One is due if the clock had reached its time when the round started. If the coordinator's
///    RoundSchedule has set <c>FastForward</c>, as in a batch job or a drain, all are due once the watermark is at its maximum
///    (<see cref="DueTimes.ProcessingTimersDueUntil"/>).
/// 3. Expire the windows whose end plus allowed lateness the watermark has passed.
///    a. If such a window still has a timer, that fires, whatever time it is set for. The DoFn may rely on it to emit a buffer.
///       Python's GroupIntoBatches does, with a timer for 1 ms after the window's last instant. See _pardo_group_into_batches in
///       https://github.com/apache/beam/blob/master/sdks/python/apache_beam/transforms/util.py.
///    b. Otherwise the DoFn's expiration callback runs, if it has one, and the window's state is cleared.
/// </para>
/// <para>
/// A bundle has at most one timer for each key and window, the earliest, because its callback may move or clear the others.
/// So if the job caps its bundles, the <see cref="ElementBundler"/> may divide these timers among several at any point.
/// A timer that a callback sets fires in the same round if it is due. <see cref="TimerLoopLimit"/> stops endless chains of them.
/// </para>
/// <para>
/// For example, the watermark moves to 70 s. A key has the window [0 s, 60 s) with no allowed lateness. In it are the event-time
/// timers A at 20 s and B at 30 s, and the processing-time timer P, which is set for an hour from now.
/// <code>
/// Bundle 1, item 1:   A fires, and moves B to 40 s. B was due too, but had to wait for A.
/// Bundle 2, item 1:   B fires, with the time 40 s.
/// Bundle 3, item 3a:  P is not due, but its window has expired, so it fires.
/// Bundle 4, item 3b:  The expiration callback runs, and the state is cleared.
/// </code>
/// Had the watermark moved only to 40 s, A alone would have fired, since the watermark would not be past B's new time.
/// </para>
/// </remarks>
internal sealed class TimerRunner(
    TaskDefinition task,
    KeyedState state,
    UserTimers timers,
    WindowExpiration expiration,
    TimerLoopLimit loopLimit,
    ElementBundler bundler,
    CancellationToken cancel) : IDisposable
{
    private const int MaxTimersPerBundle = 10_000;

    /// <summary>Bounds the search for the timers of other keys and windows, when one has very many that are due.</summary>
    private const int MaxTimersSkipped = 64;

    /// <summary>The encoded timers of the next bundle, by the index of their family.</summary>
    private readonly ByteBuffer[] _firings = [.. task.Stage.BundleDescriptor.TimerFamilies.Select(_ => new ByteBuffer())];

    /// <summary>Where each timer ends in <see cref="_firings"/>. It is kept only if the job caps its bundles.</summary>
    private readonly List<int>[] _firingEnds = [.. task.Stage.BundleDescriptor.TimerFamilies.Select(_ => new List<int>())];

    /// <summary>The watermark of the current <see cref="Run"/>.</summary>
    private long _watermark;

    public void Run(long watermark)
    {
        _watermark = watermark;
        var bundles = 0;
        while (RunNextBundle())
        {
            cancel.ThrowIfCancellationRequested();
            bundles++;
            loopLimit.WarnIfLong(bundles, watermark);
        }
    }

    public void Dispose()
    {
        foreach (var buffer in _firings)
        {
            buffer.Dispose();
        }
    }

    /// <summary>The names of the due timers whose key and window are not yet in <paramref name="taken"/>, which it adds them to.</summary>
    private static List<byte[]> SelectTimers(TimeIndex index, long until, HashSet<byte[]> taken)
    {
        var names = new List<byte[]>();
        var skipped = 0;
        index.Scan(until, (_, name) =>
        {
            if (taken.GetAlternateLookup<ReadOnlySpan<byte>>().Add(KeyAndWindow.OfTimer(name)))
            {
                names.Add(name.ToArray());
            }
            else
            {
                skipped++;
            }

            return taken.Count < MaxTimersPerBundle && skipped < MaxTimersSkipped + names.Count;
        });
        return names;
    }

    /// <returns>False if there was nothing left to do.</returns>
    private bool RunNextBundle()
    {
        if (FireDueTimers(DueEventTimers))
        {
            return true;
        }

        if (FireDueTimers(DueProcessingTimers))
        {
            return true;
        }

        return ExpireWindows();
    }

    private (TimeIndex Index, long Until) DueEventTimers(KeyGroupState group) =>
        (group.EventTimers, DueTimes.EventTimersDueUntil(_watermark));

    private (TimeIndex Index, long Until) DueProcessingTimers(KeyGroupState group) =>
        (group.ProcessingTimers, DueTimes.ProcessingTimersDueUntil(task.Clocks, _watermark, group.ProcessingTimers.First));

    /// <summary>Item 1 or 2 of the list above.</summary>
    /// <returns>Whether any timer was due.</returns>
    private bool FireDueTimers(Func<KeyGroupState, (TimeIndex Index, long Until)> dueIn)
    {
        AssertNoOpenBundle();
        var keysAndWindows = new HashSet<byte[]>(BytesComparer.Instance);
        foreach (var group in state.Groups)
        {
            if (keysAndWindows.Count >= MaxTimersPerBundle)
            {
                break;
            }

            var (index, until) = dueIn(group);
            foreach (var name in SelectTimers(index, until, keysAndWindows))
            {
                Fire(group, name);
            }
        }

        RunBundle();
        return keysAndWindows.Count > 0;
    }

    /// <summary>Item 3 of the list above.</summary>
    /// <returns>Whether any window had expired.</returns>
    private bool ExpireWindows()
    {
        AssertNoOpenBundle();
        var expired = FindExpiredWindows();
        var toClear = new List<ExpiredWindow>();
        foreach (var window in expired)
        {
            if (timers.FirstOf(window.Group, window.KeyAndWindow) is { } pending)
            {
                // The window stays in the index of expiries, so it comes up again after this timer.
                Fire(window.Group, pending);
            }
            else
            {
                expiration.FireCallback(window, _firings);
                NoteEndOfFiring();
                toClear.Add(window);
            }
        }

        // The callback may read the window's state, so that is cleared only after the bundle.
        RunBundle();
        AssertNoOpenBundle();
        foreach (var window in toClear)
        {
            expiration.Clear(window);
        }

        return expired.Count > 0;
    }

    private List<ExpiredWindow> FindExpiredWindows()
    {
        var expired = new List<ExpiredWindow>();
        foreach (var group in state.Groups)
        {
            if (expired.Count >= MaxTimersPerBundle)
            {
                break;
            }

            var until = DueTimes.ExpiriesDueUntil(_watermark, group.ProcessingTimers.First);
            foreach (var (expiry, keyAndWindow) in group.Expiries.Due(until, MaxTimersPerBundle - expired.Count))
            {
                expired.Add(new ExpiredWindow(group, expiry, keyAndWindow));
            }
        }

        return expired;
    }

    /// <summary>Moves a timer from the table to the next bundle.</summary>
    private void Fire(KeyGroupState group, byte[] name)
    {
        AssertNoOpenBundle();
        loopLimit.BeforeFiring(group, name, _watermark);
        timers.Fire(group, name, _firings);
        NoteEndOfFiring();
    }

    private void NoteEndOfFiring()
    {
        if (!bundler.IsCapped)
        {
            return;
        }

        for (var family = 0; family < _firings.Length; family++)
        {
            if (_firings[family].Length > _firingEnds[family].LastOrDefault())
            {
                _firingEnds[family].Add(_firings[family].Length);
            }
        }
    }

    /// <summary>Sends the firings, if there are any, and waits until the harness has run them. Only here is a bundle open.</summary>
    private void RunBundle()
    {
        for (var family = 0; family < _firings.Length; family++)
        {
            if (_firings[family].Length > 0)
            {
                bundler.WriteTimers(family, _firings[family].Span, _firingEnds[family]);
                _firings[family].Clear();
                _firingEnds[family].Clear();
            }
        }

        bundler.EndBundle();
        loopLimit.AfterBundle(_watermark);
    }

    [Conditional("DEBUG")]
    private void AssertNoOpenBundle() =>
        Debug.Assert(!bundler.HasOpenBundle, "The tables are used without their lock here, so no bundle may be open.");
}
