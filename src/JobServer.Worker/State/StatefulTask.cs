using JobServer.Model;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>Runs a stateful DoFn for one round: its elements, then its due timers in order, then the windows that have expired.</summary>
internal sealed class StatefulTask : IDisposable
{
    private const int TimersPerBundle = 10_000;

    /// <summary>A bundle takes one timer of each cell. This bounds the search for other cells when one has very many.</summary>
    private const int MostTimersSkipped = 64;

    private readonly Attempt _attempt;
    private readonly BundleFeed _feed;
    private readonly KeyedState _state;
    private readonly UserState _userState;
    private readonly UserTimers _timers;
    private readonly SortedInput? _sorted;
    private readonly ByteBuffer[] _firings;
    private readonly ByteBuffer _elements = new();
    private readonly ByteBuffer _cell = new();
    private readonly int _expirationFamily;
    private readonly long _lateness;

    private StatefulTask(Attempt attempt, BundleHandler handler, BundleFeed feed)
    {
        (_attempt, _feed) = (attempt, feed);
        _state = new KeyedState(attempt, attempt.Memory / 2);
        handler.State = _userState = new UserState(attempt, _state);
        handler.Timers = _timers = new UserTimers(attempt, _state);
        _sorted = attempt.Stage.Stateful.TimeSorted ? new SortedInput() : null;
        _firings = [.. attempt.Stage.Program.TimerFamilies.Select(_ => new ByteBuffer())];
        _expirationFamily = attempt.Stage.Program.TimerFamilies.ToList().FindIndex(family => family.OnWindowExpiration);
        _lateness = EventTime.Clamp(attempt.Stage.Windowing.AllowedLateness);
    }

    public static void Run(Attempt attempt, BundleHandler handler, BundleFeed feed, SideInputGate gate, Parking parking)
    {
        using var task = new StatefulTask(attempt, handler, feed);
        try
        {
            // In the last round all state is dropped at once, so windows need tracking only for the DoFn's own sake.
            var lastRound = attempt.Clocks is { Watermark: >= EventTime.Max, FastForward: true } && gate.IsOpen && !attempt.Spec.ParkInput;
            var tracksWindows = task._expirationFamily >= 0 || !(lastRound || attempt.Coder.Window.IsGlobal);
            foreach (var group in task._state.Groups)
            {
                var id = group.Stored.Id;
                parking.ReadEarlier(id, elements => task.Process(group, gate.Admit(elements, id), tracksWindows));
                while (attempt.Input.MoveNext(id))
                {
                    task.Process(group, gate.AdmitNew(attempt.Input.Elements, id), tracksWindows);
                }
            }

            task.Advance(Math.Max(attempt.Clocks.PreviousWatermark, Math.Min(attempt.Clocks.Watermark, parking.Hold)));
        }
        finally
        {
            // The harness must be cut off before the state goes.
            feed.Dispose();
        }
    }

    public void Dispose()
    {
        _userState.Dispose();
        _timers.Dispose();
        _state.Dispose();
        _elements.Dispose();
        _cell.Dispose();
        Array.ForEach(_firings, buffer => buffer.Dispose());
    }

    private void Process(KeyGroupState group, ReadOnlySpan<byte> elements, bool tracksWindows)
    {
        var previous = _attempt.Clocks.PreviousWatermark;
        if (!tracksWindows && _sorted is null && (previous <= EventTime.Min || _attempt.Coder.Window.IsGlobal))
        {
            _feed.Write(elements);
            return;
        }

        _elements.Clear();
        lock (_state.Lock)
        {
            foreach (var element in _attempt.Coder.In(elements))
            {
                var window = _attempt.Coder.Window.MaxTimestamp(element.Window);
                var expiry = EventTime.Expiry(window, _lateness);
                if (expiry < previous || (_sorted is not null && EventTime.Clamp(element.Timestamp) + _lateness < previous))
                {
                    _attempt.DropLate(1);
                    continue;
                }

                if (tracksWindows)
                {
                    _cell.Clear();
                    UserTimers.WriteCell(_cell, element.Key, element.Window);
                    group.Expiries.Move(_cell.Span, EventTime.Never, expiry);
                    group.Holds.Move(_cell.Span, EventTime.Never, ExpirationHold(window));
                }

                if (_sorted is null)
                {
                    _elements.Write(element.Bytes);
                }
                else
                {
                    _sorted.Add(group, element);
                }
            }
        }

        _feed.Write(_elements.Span);
    }

    /// <summary>What the DoFn emits when a window expires bears the window's last instant, which must not be late by then.</summary>
    private long ExpirationHold(long window) => _expirationFamily >= 0 && EventTime.Expiry(window, _lateness) > window ? window : EventTime.Never;

    private void Advance(long watermark)
    {
        foreach (var group in _sorted is null ? [] : _state.Groups)
        {
            do
            {
                _elements.Clear();
                lock (_state.Lock)
                {
                    SortedInput.Release(group, KeyGroups.SortedUntil(_attempt.Stage, watermark), _elements);
                }

                _feed.Write(_elements.Span);
            }
            while (_elements.Length > 0);
        }

        _feed.EndBundle();
        _timers.RefuseProcessingTime = _attempt.Spec.Draining && watermark >= EventTime.Max;
        while (FireTimers(group => (group.EventTimers, KeyGroups.EventsUntil(watermark)))
            || FireTimers(group => (group.ProcessingTimers, KeyGroups.TimersUntil(_attempt.Clocks, watermark, group.ProcessingTimers.First)))
            || Expire(watermark))
        {
            _attempt.Cancel.ThrowIfCancellationRequested();
        }

        _state.Save(group => watermark >= EventTime.Max && group.ProcessingTimers.First == EventTime.Never);
    }

    /// <summary>Fires the first due timer of many cells in one bundle. A cell's next must wait, since this one may move or clear it.</summary>
    private bool FireTimers(Func<KeyGroupState, (TimeIndex Index, long Until)> dueIn)
    {
        var cells = new HashSet<byte[]>(BytesComparer.Instance);
        foreach (var group in _state.Groups.TakeWhile(_ => cells.Count < TimersPerBundle))
        {
            var (names, skipped) = (new List<byte[]>(), 0);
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

                return cells.Count < TimersPerBundle && skipped < MostTimersSkipped + names.Count;
            });
            names.ForEach(name => _timers.Fire(group, name, _firings));
        }

        SendFirings();
        return cells.Count > 0;
    }

    private bool Expire(long watermark)
    {
        var expired = new List<(KeyGroupState Group, long Time, byte[] Cell)>();
        foreach (var group in _state.Groups.TakeWhile(_ => expired.Count < TimersPerBundle))
        {
            var until = KeyGroups.ExpiriesUntil(watermark, group.ProcessingTimers.First);
            expired.AddRange(group.Expiries.Due(until, TimersPerBundle - expired.Count).Select(due => (group, due.Time, due.Name)));
        }

        foreach (var (_, time, cell) in _expirationFamily < 0 ? [] : expired)
        {
            var firing = _firings[_expirationFamily];
            UserTimers.WriteFiring(firing, cell, []);
            firing.WriteTimestamp(time);
            firing.WriteTimestamp(_attempt.Coder.Window.MaxTimestamp(WindowOf(cell, out _)));
            Pane.NoFiring.Write(firing);
        }

        SendFirings();
        foreach (var (group, time, cell) in expired)
        {
            var window = WindowOf(cell, out var key);
            UserState.WritePrefix(_cell, key, _attempt.Coder.Window.Bare(window));
            group.Table.DeleteAll(_cell.Span);
            _timers.ClearAll(group, cell);
            group.Holds.Move(cell, ExpirationHold(_attempt.Coder.Window.MaxTimestamp(window)), EventTime.Never);
            group.Expiries.Move(cell, time, EventTime.Never);
        }

        return expired.Count > 0;
    }

    private static ReadOnlySpan<byte> WindowOf(byte[] cell, out ReadOnlySpan<byte> key)
    {
        var reader = new ByteReader(cell);
        key = reader.ReadLengthPrefixed();
        return reader.ReadLengthPrefixed();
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
    }
}
