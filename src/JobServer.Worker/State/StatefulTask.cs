using System.Diagnostics;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Plans;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>Runs a stateful DoFn for one round, on the task's thread.</summary>
/// <remarks>
/// A round has two watermarks: that of the stage's previous round, and the new one. Its elements count as arriving together,
/// before the watermark moves from the one to the other. So no timer fires until they have all been processed.
/// <para>
/// 1. Each key group's elements go to the harness: first those that were pushed back and are ready, then the new ones. An element
///    is dropped if its window had expired when it arrived (<see cref="DropLateArrivals"/>). Timers are only stored.
/// 2. The watermark for timers is fixed. It is the new watermark, held back to the earliest element that the task's
///    key groups have pushed back, in this round or before.
/// 3. If the DoFn requires time-sorted input, item 1 stored its elements. Those before that watermark are sent, in order.
/// 4. The bundle ends, so that the harness has written all its state and timers.
/// 5. <see cref="TimerRunner"/> fires the timers that are due, and expires windows.
/// 6. The state is saved, and reported with each key group's earliest timers. The coordinator runs the key group again in the
///    first round in which one is due (<see cref="DueTimes.IsDue"/>), even if it has no input.
/// </para>
/// <para>
/// For example, the watermark moves from 10 s to 70 s. An element at 15 s sets timers for 20 s and 50 s, and an element at 40 s
/// is pushed back to wait for a side input. The watermark for timers is then 40 s, so only the first timer fires. The second
/// fires in a later round, after the element at 40 s has been processed.
/// </para>
/// </remarks>
internal sealed class StatefulTask(
    TaskDefinition task,
    TaskInput input,
    PushbackFilter filter,
    ElementBundler bundler,
    KeyedState state,
    WindowExpiration expiration,
    TimerRunner timerRunner,
    DropCounters drops) : IDisposable
{
    private readonly long _allowedLateness = PlanWindowing.AllowedLateness(task.Stage);

    /// <summary>Null unless the DoFn requires time-sorted input.</summary>
    private readonly SortedInput? _sortedInput = task.Stage.Stateful.TimeSorted ? new SortedInput() : null;

    /// <summary>Elements are gathered here under the state's lock, and sent to the harness after it is released.</summary>
    private readonly ByteBuffer _toSend = new();

    /// <summary>Holds the result of <see cref="DropLateArrivals"/>.</summary>
    private readonly ByteBuffer _onTime = new();

    public void Run()
    {
        var tracksWindows = MustTrackWindows();
        foreach (var group in state.Groups)
        {
            ProcessKeyGroup(group, tracksWindows);
        }

        var heldWatermark = Math.Min(task.Clocks.Watermark, filter.Hold);
        var watermark = Math.Max(task.Clocks.PreviousWatermark, heldWatermark);
        if (_sortedInput is not null)
        {
            ReleaseSortedInput(watermark);
        }

        bundler.EndBundle();
        timerRunner.Run(watermark);

        Debug.Assert(!bundler.HasOpenBundle, "The state is saved without its lock, so no bundle may be open.");
        state.Save(isFinished: group => watermark >= EventTime.Max && group.ProcessingTimers.First == EventTime.Never);
    }

    public void Dispose()
    {
        _toSend.Dispose();
        _onTime.Dispose();
    }

    /// <summary>
    /// Whether each key and window must be noted, so that it can expire. State in the global window, and all state in the job's
    /// last round, is dropped at once with its key group. Such windows are noted only if the DoFn has an expiration callback.
    /// </summary>
    private bool MustTrackWindows()
    {
        if (expiration.HasCallback)
        {
            return true;
        }

        var isLastRound = task.Clocks is { Watermark: >= EventTime.Max, FastForward: true } && !filter.MayPushBack;
        return !isLastRound && !task.Coder.Window.IsGlobal;
    }

    private void ProcessKeyGroup(KeyGroupState group, bool tracksWindows)
    {
        var id = group.Stored.Id;
        filter.RetryPushedBack(id, elements => Process(group, elements, tracksWindows));
        while (input.MoveNext(id))
        {
            var onTime = DropLateArrivals(input.Elements);
            Process(group, filter.FilterNew(onTime, id), tracksWindows);
        }
    }

    /// <summary>
    /// Pushed-back elements hold the stage's previous watermark back, so that they are not late when they are tried again. But a task
    /// that had none of them has expired windows up to the watermark of the stage's input. New elements are therefore checked against
    /// that one. Otherwise they would open such a window again, with empty state, and its timers would fire a second time.
    /// </summary>
    /// <returns>The elements that are not late, which are valid until the next call.</returns>
    private ReadOnlySpan<byte> DropLateArrivals(ReadOnlySpan<byte> elements)
    {
        if (!task.Clocks.HasPreviousUpstreamWatermark)
        {
            // The two watermarks are the same, so the check in Accept is enough.
            return elements;
        }

        _onTime.Clear();
        foreach (var element in task.Coder.In(elements))
        {
            var windowEnd = task.Coder.Window.MaxTimestamp(element.Window);
            if (IsLate(element, windowEnd, task.Clocks.PreviousUpstreamWatermark))
            {
                drops.LateElements++;
            }
            else
            {
                _onTime.Write(element.Bytes);
            }
        }

        return _onTime.Span;
    }

    private void Process(KeyGroupState group, ReadOnlySpan<byte> elements, bool tracksWindows)
    {
        var mayBeLate = task.Clocks.PreviousWatermark > EventTime.Min && !task.Coder.Window.IsGlobal;
        if (!tracksWindows && !mayBeLate && _sortedInput is null)
        {
            // There is no reason to look at each element.
            bundler.Write(elements);
            return;
        }

        _toSend.Clear();
        lock (state.Lock)
        {
            foreach (var element in task.Coder.In(elements))
            {
                Accept(group, element, tracksWindows);
            }
        }

        bundler.Write(_toSend.Span);
    }

    private void Accept(KeyGroupState group, Element element, bool tracksWindows)
    {
        var windowEnd = task.Coder.Window.MaxTimestamp(element.Window);
        if (IsLate(element, windowEnd, task.Clocks.PreviousWatermark))
        {
            drops.LateElements++;
            return;
        }

        if (tracksWindows)
        {
            expiration.Track(group, element.Key, element.Window, windowEnd);
        }

        if (_sortedInput is null)
        {
            _toSend.Write(element.Bytes);
        }
        else
        {
            _sortedInput.Add(group, element);
        }
    }

    private bool IsLate(Element element, long windowEnd, long previousWatermark)
    {
        if (EventTime.Expiry(windowEnd, _allowedLateness) < previousWatermark)
        {
            return true;
        }

        // Sorted input has been released up to the previous watermark, less the lateness. An earlier element would be out of order.
        return _sortedInput is not null && EventTime.Clamp(element.Timestamp) + _allowedLateness < previousWatermark;
    }

    private void ReleaseSortedInput(long watermark)
    {
        var until = DueTimes.SortedInputDueUntil(task.Stage, watermark);
        foreach (var group in state.Groups)
        {
            do
            {
                _toSend.Clear();
                lock (state.Lock)
                {
                    SortedInput.Release(group, until, _toSend);
                }

                bundler.Write(_toSend.Span);
            }
            while (_toSend.Length > 0);
        }
    }
}
