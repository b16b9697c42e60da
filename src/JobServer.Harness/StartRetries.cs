namespace JobServer.Harness;

/// <summary>
/// Decides for a <see cref="HarnessGroup"/> how long to wait for a harness that is starting, and when to start another after a failure.
/// That group's lock guards it. Each <c>startedAt</c> is a timestamp of the job's clock.
/// </summary>
internal sealed class StartRetries(TimeProvider time)
{
    /// <summary>How many starts may fail, one after another, before the leases that have no harness at all give up.</summary>
    private const int MaxTries = 3;

    private const int BackOffFactor = 2;

    /// <summary>A start is overdue once it has taken this many times as long as the last that succeeded, and a margin.</summary>
    private const int OverdueFactor = 2;

    private static readonly TimeSpan OverdueMargin = TimeSpan.FromSeconds(5);

    /// <summary>A start that took longer to fail is not repeated for the same leases, so that a hopeless job ends in seconds.</summary>
    private static readonly TimeSpan MaxRepeatedStart = TimeSpan.FromSeconds(3);

    private static readonly TimeSpan MinBackOff = TimeSpan.FromMilliseconds(250);
    private static readonly TimeSpan MaxBackOffWithoutHarness = TimeSpan.FromSeconds(5);
    private static readonly TimeSpan MaxBackOff = TimeSpan.FromMinutes(1);

    private TimeSpan _lastStartDuration;
    private TimeSpan _backOff;
    private long _lastFailedAt;
    private int _tries;

    public bool LastStartFailed => _backOff > TimeSpan.Zero;

    public void OnConnected(long startedAt)
    {
        _lastStartDuration = time.GetElapsedTime(startedAt);
        ForgetFailures();
    }

    public void OnFailed()
    {
        _lastFailedAt = time.GetTimestamp();
        _backOff = TimeSpan.FromTicks(Math.Clamp(_backOff.Ticks * BackOffFactor, MinBackOff.Ticks, MaxBackOff.Ticks));
    }

    public void ForgetFailures()
    {
        _backOff = TimeSpan.Zero;
        _tries = 0;
    }

    /// <summary>Call when a failure has left the group with no harness that is alive or starting.</summary>
    /// <returns>False if the waiting leases are to fail. Later leases then have all their tries.</returns>
    public bool TryTakeRetry(long startedAt)
    {
        _tries++;
        if (_tries < MaxTries && time.GetElapsedTime(startedAt) < MaxRepeatedStart)
        {
            return true;
        }

        _tries = 0;
        return false;
    }

    /// <param name="hasEverWorked">If not, the fault is probably the job's, and its user is waiting to hear of it.</param>
    /// <param name="canShare">Whether a live harness can do the work meanwhile.</param>
    /// <returns>Zero or less if a harness may be started at once.</returns>
    public TimeSpan TimeUntilNextStart(bool hasEverWorked, bool canShare)
    {
        if (!hasEverWorked)
        {
            return TimeSpan.Zero;
        }

        var maxBackOff = canShare ? MaxBackOff : MaxBackOffWithoutHarness;
        var backOff = _backOff < maxBackOff ? _backOff : maxBackOff;
        return backOff - time.GetElapsedTime(_lastFailedAt);
    }

    /// <summary>How much longer a lease should wait for a harness that is starting, if it could share a busy one.</summary>
    public TimeSpan TimeUntilOverdue(long startedAt) =>
        (OverdueFactor * _lastStartDuration) + OverdueMargin - time.GetElapsedTime(startedAt);
}
