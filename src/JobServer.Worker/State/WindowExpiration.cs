using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>A key and window of a stateful DoFn that the watermark has left behind.</summary>
/// <param name="Expiry">The last instant at which the window took elements.</param>
internal readonly record struct ExpiredWindow(KeyGroupState Group, long Expiry, byte[] KeyAndWindow);

/// <summary>
/// Follows a stateful DoFn's windows from their first element to the clearing of their state. <see cref="StatefulTask"/> calls
/// <see cref="Track"/> under <see cref="KeyedState.Lock"/>, and <see cref="TimerRunner"/> calls the rest while no bundle is open.
/// </summary>
internal sealed class WindowExpiration(TaskDefinition task, UserTimers timers, DropCounters drops) : IDisposable
{
    private readonly long _allowedLateness = PlanWindowing.AllowedLateness(task.Stage);

    /// <summary>The timer family through which the DoFn's OnWindowExpiration callback is called. Negative if it has none.</summary>
    private readonly int _callbackFamily =
        task.Stage.BundleDescriptor.TimerFamilies.ToList().FindIndex(family => family.OnWindowExpiration);

    private readonly ByteBuffer _buffer = new();

    public bool HasCallback => _callbackFamily >= 0;

    /// <summary>Notes that a key has an element in a window. It does no harm to do so again.</summary>
    /// <param name="windowEnd">The window's last instant.</param>
    public void Track(KeyGroupState group, ReadOnlySpan<byte> key, ReadOnlySpan<byte> window, long windowEnd)
    {
        _buffer.Clear();
        KeyAndWindow.Write(_buffer, key, window);
        group.Expiries.Add(_buffer.Span, EventTime.Expiry(windowEnd, _allowedLateness));
        group.Holds.Add(_buffer.Span, HoldFor(windowEnd));
    }

    /// <summary>Encodes the firing that calls the DoFn's callback, if it has one, into the buffer of its family.</summary>
    public void FireCallback(ExpiredWindow expired, IReadOnlyList<ByteBuffer> firingsByFamily)
    {
        if (!HasCallback)
        {
            return;
        }

        var windowEnd = task.Coder.Window.MaxTimestamp(KeyAndWindow.WindowOf(expired.KeyAndWindow));
        var firings = firingsByFamily[_callbackFamily];
        TimerEncoding.WriteHeader(firings, expired.KeyAndWindow, tag: []);
        firings.WriteTimestamp(expired.Expiry);
        firings.WriteTimestamp(windowEnd);
        Pane.NoFiring.Write(firings);
    }

    /// <summary>Removes all that is stored for a key and window.</summary>
    public void Clear(ExpiredWindow expired)
    {
        var (group, expiry, keyAndWindow) = expired;
        var window = KeyAndWindow.WindowOf(keyAndWindow);
        UserState.WritePrefix(_buffer, KeyAndWindow.KeyOf(keyAndWindow), task.Coder.Window.WithoutRunnerPrefix(window));
        group.Table.DeleteAll(_buffer.Span);

        // The window's pending timers have all fired, so only the callback can have set these.
        drops.Timers += timers.ClearAll(group, keyAndWindow);
        group.Holds.Remove(keyAndWindow, HoldFor(task.Coder.Window.MaxTimestamp(window)));
        group.Expiries.Remove(keyAndWindow, expiry);
    }

    public void Dispose() => _buffer.Dispose();

    /// <summary>
    /// What the callback emits has the window's last instant as its timestamp. With allowed lateness the callback runs after
    /// the watermark has passed that, so the output watermark is held there, or the callback's output would be late.
    /// </summary>
    private long HoldFor(long windowEnd)
    {
        var outlivesItsEnd = EventTime.Expiry(windowEnd, _allowedLateness) > windowEnd;
        return HasCallback && outlivesItsEnd ? windowEnd : EventTime.Never;
    }
}
