using System.Threading.Channels;

namespace JobServer.Execution;

/// <summary>
/// What the server has asked of a running job, and the sleep that such a request ends. Any thread may make a request.
/// Only the coordinator sleeps.
/// </summary>
internal sealed class JobControl(TimeProvider time)
{
    /// <summary>A timer cannot be set arbitrarily far ahead. Waking early costs only one more turn of the caller's loop.</summary>
    private static readonly TimeSpan MaxSleep = TimeSpan.FromHours(1);

    /// <summary>Holds one signal, so that a request which comes just before a sleep is not missed.</summary>
    private readonly Channel<bool> _wakeUps = Channel.CreateBounded<bool>(1);

    private volatile bool _drainRequested;
    private volatile bool _suspendRequested;

    public bool DrainRequested => _drainRequested;

    public bool SuspendRequested => _suspendRequested;

    public void RequestDrain()
    {
        _drainRequested = true;
        WakeUp();
    }

    public void RequestSuspend()
    {
        _suspendRequested = true;
        WakeUp();
    }

    public void WakeUp() => _wakeUps.Writer.TryWrite(true);

    /// <summary>Returns after this long, or sooner if a request is made.</summary>
    public async Task SleepAsync(long millis, CancellationToken cancel)
    {
        cancel.ThrowIfCancellationRequested();
        if (millis <= 0)
        {
            return;
        }

        var delay = TimeSpan.FromMilliseconds(Math.Min(millis, MaxSleep.TotalMilliseconds));
        await using var timer = time.CreateTimer(_ => WakeUp(), state: null, delay, Timeout.InfiniteTimeSpan);
        await _wakeUps.Reader.ReadAsync(cancel);
    }
}
