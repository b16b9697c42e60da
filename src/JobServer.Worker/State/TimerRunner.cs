using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>
/// Fires a stateful DoFn's due timers, and then expires its windows. A cell is one key in one window. When a window expires:
/// 1. Its pending timers fire, whatever time they are set for, since the DoFn may rely on them to emit what it has buffered.
///    Python's GroupIntoBatches sets its timer for 1 ms after the window expires.
/// 2. The DoFn's expiration callback runs, if it has one.
/// 3. The state is cleared.
/// </summary>
/// <remarks>It uses the tables only while no bundle is open, and so without <see cref="KeyedState.Lock"/>.</remarks>
internal sealed class TimerRunner : IDisposable
{
    private const int TimersPerBundle = 10_000;

    /// <summary>A bundle takes one timer of each cell. This bounds the search for other cells when one has very many.</summary>
    private const int MaxTimersSkipped = 64;

    /// <summary>After this many bundles of timers in one round, the user is told why the round does not end.</summary>
    private const int BundlesBeforeWarning = 10_000;

    private readonly Attempt _attempt;
    private readonly BundleFeed _feed;
    private readonly KeyedState _state;
    private readonly UserTimers _timers;
    private readonly TimerLoopLimit _loopLimit;
    private readonly long _watermark;
    private readonly ByteBuffer[] _firings;
    private readonly int _expirationFamily;

    public TimerRunner(Attempt attempt, BundleFeed feed, KeyedState state, UserTimers timers, long watermark)
    {
        _attempt = attempt;
        _feed = feed;
        _state = state;
        _timers = timers;
        _watermark = watermark;
        _loopLimit = new TimerLoopLimit(attempt, timers, watermark);
        _firings = [.. attempt.Stage.BundleDescriptor.TimerFamilies.Select(_ => new ByteBuffer())];
        _expirationFamily = attempt.Stage.BundleDescriptor.TimerFamilies.ToList().FindIndex(family => family.OnWindowExpiration);
    }

    public void Run()
    {
        var bundles = 0;
        while (RunNextBundle())
        {
            _attempt.Cancel.ThrowIfCancellationRequested();
            bundles++;
            if (bundles == BundlesBeforeWarning)
            {
                _attempt.WarnOnce(
                    "long-timer-loop",
                    $"'{_attempt.TransformName}' has fired timers in {bundles} bundles, one after another, with the watermark at " +
                    $"{EventTime.Describe(_watermark)}. If a timer sets itself again each time that it fires, the job cannot go on. " +
                    "Give the timer a time at which to stop.");
            }
        }
    }

    public void Dispose()
    {
        foreach (var buffer in _firings)
        {
            buffer.Dispose();
        }
    }

    /// <returns>False if there was nothing left to do.</returns>
    private bool RunNextBundle()
    {
        if (FireDueTimers(group => (group.EventTimers, KeyGroups.EventsUntil(_watermark))))
        {
            return true;
        }

        if (FireDueTimers(group => (group.ProcessingTimers, ProcessingTimersUntil(group))))
        {
            return true;
        }

        return ExpireWindows();
    }

    private long ProcessingTimersUntil(KeyGroupState group) =>
        KeyGroups.TimersUntil(_attempt.Clocks, _watermark, group.ProcessingTimers.First);

    /// <summary>Fires the first due timer of many cells in one bundle. A cell's next must wait, since this one may move or clear it.</summary>
    private bool FireDueTimers(Func<KeyGroupState, (TimeIndex Index, long Until)> dueIn)
    {
        var cells = new HashSet<byte[]>(BytesComparer.Instance);
        foreach (var group in _state.Groups.TakeWhile(_ => cells.Count < TimersPerBundle))
        {
            var names = new List<byte[]>();
            var skipped = 0;
            var (index, until) = dueIn(group);
            index.Scan(until, (_, name) =>
            {
                if (cells.GetAlternateLookup<ReadOnlySpan<byte>>().Add(UserTimers.CellOf(name)))
                {
                    names.Add(name.ToArray());
                }
                else
                {
                    skipped++;
                }

                return cells.Count < TimersPerBundle && skipped < MaxTimersSkipped + names.Count;
            });
            foreach (var name in names)
            {
                Fire(group, name);
            }
        }

        SendFirings();
        return cells.Count > 0;
    }

    private bool ExpireWindows()
    {
        var expired = FindExpiredCells();
        var finished = new List<ExpiredCell>();
        foreach (var cell in expired)
        {
            if (_timers.FirstOf(cell.Group, cell.Name) is { } pending)
            {
                // The cell stays in the index of expiries, so it comes up again after this timer.
                Fire(cell.Group, pending);
            }
            else
            {
                FireExpirationCallback(cell);
                finished.Add(cell);
            }
        }

        SendFirings();
        foreach (var cell in finished)
        {
            Clear(cell);
        }

        return expired.Count > 0;
    }

    private List<ExpiredCell> FindExpiredCells()
    {
        var expired = new List<ExpiredCell>();
        foreach (var group in _state.Groups.TakeWhile(_ => expired.Count < TimersPerBundle))
        {
            var until = KeyGroups.ExpiriesUntil(_watermark, group.ProcessingTimers.First);
            foreach (var (time, name) in group.Expiries.Due(until, TimersPerBundle - expired.Count))
            {
                expired.Add(new ExpiredCell(group, time, name));
            }
        }

        return expired;
    }

    private void Fire(KeyGroupState group, byte[] name)
    {
        _loopLimit.BeforeFiring(group, name);
        _timers.Fire(group, name, _firings);
    }

    private void FireExpirationCallback(ExpiredCell cell)
    {
        if (_expirationFamily < 0)
        {
            return;
        }

        var firing = _firings[_expirationFamily];
        UserTimers.WriteFiring(firing, cell.Name, []);
        firing.WriteTimestamp(cell.Expiry);
        firing.WriteTimestamp(_attempt.Coder.Window.MaxTimestamp(UserTimers.WindowOf(cell.Name)));
        Pane.NoFiring.Write(firing);
    }

    private void Clear(ExpiredCell cell)
    {
        using var prefix = new ByteBuffer();
        var window = UserTimers.WindowOf(cell.Name);
        UserState.WritePrefix(prefix, UserTimers.KeyOf(cell.Name), _attempt.Coder.Window.Bare(window));
        cell.Group.Table.DeleteAll(prefix.Span);

        // Only the expiration callback can have set these.
        _attempt.DropTimers(_timers.ClearAll(cell.Group, cell.Name));
        var hold = StatefulTask.ExpirationHold(_attempt.Stage, _attempt.Coder.Window.MaxTimestamp(window));
        cell.Group.Holds.Move(cell.Name, hold, EventTime.Never);
        cell.Group.Expiries.Move(cell.Name, cell.Expiry, EventTime.Never);
    }

    private void SendFirings()
    {
        for (var family = 0; family < _firings.Length; family++)
        {
            if (_firings[family].Length > 0)
            {
                _feed.WriteTimers(family, _firings[family].Span);
                _firings[family].Clear();
            }
        }

        _feed.EndBundle();
        _loopLimit.AfterBundle();
    }

    private readonly record struct ExpiredCell(KeyGroupState Group, long Expiry, byte[] Name);
}
