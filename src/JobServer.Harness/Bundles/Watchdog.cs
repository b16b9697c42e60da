namespace JobServer.Harness.Bundles;

/// <summary>
/// The one deadline that a <see cref="RemoteBundle"/> may have. Any thread may call it. A response on one thread can race with a
/// deadline that is being set on another, so a watchdog that has been stopped stays stopped.
/// </summary>
internal sealed class Watchdog(TimeProvider time)
{
    private readonly Lock _lock = new();
    private ITimer? _timer;
    private bool _stopped;

    /// <summary>Replaces any earlier deadline.</summary>
    public void Set(TimeSpan delay, Action onExpiry)
    {
        lock (_lock)
        {
            _timer?.Dispose();
            if (!_stopped)
            {
                _timer = time.CreateTimer(_ => onExpiry(), null, delay, Timeout.InfiniteTimeSpan);
            }
        }
    }

    public void Stop()
    {
        lock (_lock)
        {
            _stopped = true;
            _timer?.Dispose();
        }
    }
}
