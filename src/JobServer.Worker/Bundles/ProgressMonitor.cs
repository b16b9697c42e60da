namespace JobServer.Worker.Bundles;

/// <summary>
/// Watches an open bundle while the task's thread is busy feeding it or waiting for it. At each tick of a timer it polls the
/// bundle's progress, checks for a stall, and splits the bundle if that is due. Ticks run on the thread pool, one at a time.
/// </summary>
internal sealed class ProgressMonitor : IDisposable
{
    private readonly RetainedInput _input;
    private readonly ProgressPoller _progress;
    private readonly StallDetector _stalls;
    private readonly WorkSplitter _splitter;
    private readonly TimeProvider _time;
    private readonly long _started;
    private readonly PeriodicTimer _ticks;
    private readonly Task _loop;

    /// <summary>Starts to watch.</summary>
    public ProgressMonitor(RetainedInput input, ProgressPoller progress, StallDetector stalls, WorkSplitter splitter, TimeProvider time)
    {
        _input = input;
        _progress = progress;
        _stalls = stalls;
        _splitter = splitter;
        _time = time;
        _started = time.GetTimestamp();
        _ticks = new PeriodicTimer(splitter.NextTick(TimeSpan.Zero), time);
        _loop = RunAsync();
    }

    /// <inheritdoc cref="WorkSplitter.NeedsShorterBundles"/>
    public bool NeedsShorterBundles => _splitter.NeedsShorterBundles;

    private TimeSpan Elapsed => _time.GetElapsedTime(_started);

    /// <summary>Stops, waits for a tick that is under way, and throws whatever a tick threw.</summary>
    public void StopAndWait(CancellationToken cancel)
    {
        Stop();
        _loop.WaitAsync(cancel).GetAwaiter().GetResult();
    }

    /// <summary>Stops without waiting, since the harness of an abandoned bundle may never answer.</summary>
    public void Dispose() => Stop();

    private void Stop()
    {
        _ticks.Dispose();
        _progress.StopReporting();
    }

    private async Task RunAsync()
    {
        while (await _ticks.WaitForNextTickAsync())
        {
            var elapsed = Elapsed;
            _progress.Poll(elapsed);
            _stalls.Check(elapsed, _input.Bytes);
            if (_splitter.Checkpoints)
            {
                await _splitter.CheckpointIfDueAsync(elapsed);

                // The length of a round depends on the checkpoint, so a tick is made to fall on its time.
                SetPeriod(_splitter.NextTick(Elapsed));
            }
            else
            {
                await _splitter.ShareIfDueAsync(elapsed);
            }
        }
    }

    private void SetPeriod(TimeSpan period)
    {
        try
        {
            _ticks.Period = period;
        }
        catch (ObjectDisposedException)
        {
            // The bundle has just ended, and so will the loop.
        }
    }
}
