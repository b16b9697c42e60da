using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>Runs a stateful DoFn for one round: its elements, then its due timers in order, then the windows that have expired.</summary>
internal sealed class StatefulTask : IDisposable
{
    private readonly Attempt _attempt;
    private readonly BundleFeed _feed;
    private readonly KeyedState _state;
    private readonly UserState _userState;
    private readonly UserTimers _timers;
    private readonly SortedInput? _sorted;
    private readonly ByteBuffer _elements = new();
    private readonly ByteBuffer _cell = new();
    private readonly long _lateness;

    private StatefulTask(Attempt attempt, BundleHandler handler, BundleFeed feed)
    {
        (_attempt, _feed) = (attempt, feed);
        _state = new KeyedState(attempt, attempt.Memory / 2);
        handler.State = _userState = new UserState(attempt, _state);
        handler.Timers = _timers = new UserTimers(attempt, _state);
        _sorted = attempt.Stage.Stateful.TimeSorted ? new SortedInput() : null;
        _lateness = EventTime.Clamp(attempt.Stage.Windowing.AllowedLateness);
    }

    public static void Run(Attempt attempt, BundleHandler handler, BundleFeed feed, SideInputGate gate, PushbackWriter parking)
    {
        using var task = new StatefulTask(attempt, handler, feed);
        try
        {
            // In the last round all state is dropped at once, so windows need tracking only for the DoFn's own sake.
            var lastRound = attempt.Clocks is { Watermark: >= EventTime.Max, FastForward: true } && gate.IsOpen && !attempt.Spec.PushBackInput;
            var tracksWindows = HasExpirationCallback(attempt.Stage) || !(lastRound || attempt.Coder.Window.IsGlobal);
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

    /// <summary>What the DoFn emits when a window expires bears the window's last instant, which must not be late by then.</summary>
    public static long ExpirationHold(Stage stage, long window)
    {
        var outlivesItsEnd = EventTime.Expiry(window, EventTime.Clamp(stage.Windowing.AllowedLateness)) > window;
        return outlivesItsEnd && HasExpirationCallback(stage) ? window : EventTime.Never;
    }

    public void Dispose()
    {
        _userState.Dispose();
        _timers.Dispose();
        _state.Dispose();
        _elements.Dispose();
        _cell.Dispose();
    }

    private static bool HasExpirationCallback(Stage stage) => stage.BundleDescriptor.TimerFamilies.Any(family => family.OnWindowExpiration);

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
                    group.Holds.Move(_cell.Span, EventTime.Never, ExpirationHold(_attempt.Stage, window));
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
        using var timers = new TimerRunner(_attempt, _feed, _state, _timers, watermark);
        timers.Run();
        _state.Save(group => watermark >= EventTime.Max && group.ProcessingTimers.First == EventTime.Never);
    }
}
