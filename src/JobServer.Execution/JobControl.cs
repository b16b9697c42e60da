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
    private int _backOffsEnded;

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
        EndBackOff();
    }

    /// <summary>Wakes the job even if it is waiting after a failure, because someone is waiting for the job.</summary>
    public void EndBackOff()
    {
        Interlocked.Increment(ref _backOffsEnded);
        WakeUp();
    }

    /// <summary>Returns after this long, or sooner if <see cref="EndBackOff"/> is called.</summary>
    public async Task BackOffAsync(long millis, CancellationToken cancel)
    {
        var endedBefore = Volatile.Read(ref _backOffsEnded);
        var endsAt = Now() + millis;
        while (Now() < endsAt && Volatile.Read(ref _backOffsEnded) == endedBefore)
        {
            await SleepAsync(endsAt - Now(), cancel);
        }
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

    private long Now() => time.GetUtcNow().ToUnixTimeMilliseconds();
}
