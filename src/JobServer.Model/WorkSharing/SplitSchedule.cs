namespace JobServer.Model.WorkSharing;

/// <summary>
/// When one bundle is next observed, and when it may next be asked to split. Times are measured from the bundle's start.
/// It is not thread-safe. <see cref="WorkSharingPolicy"/> describes the whole policy.
/// </summary>
/// <param name="checkpoint">The task's <see cref="WorkSharingPolicy.Checkpoint"/>.</param>
public sealed class SplitSchedule(CheckpointRule? checkpoint)
{
    private static readonly TimeSpan MinTick = TimeSpan.FromMilliseconds(10);
    private static readonly TimeSpan MaxTick = TimeSpan.FromMilliseconds(100);
    private static readonly TimeSpan MaxBackOff = TimeSpan.FromSeconds(10);

    /// <summary>The round waits for the checkpoint, so a harness that declines one is asked again almost at once.</summary>
    private static readonly TimeSpan CheckpointRetryDelay = TimeSpan.FromMilliseconds(20);

    private TimeSpan _nextSplit = checkpoint?.After ?? WorkSharingPolicy.MinWorkToShare;
    private TimeSpan _backOff = WorkSharingPolicy.MinWorkToShare;

    /// <summary>How long to wait before the next observation.</summary>
    public TimeSpan NextTick(TimeSpan elapsed)
    {
        // A fast source overshoots its limit by whatever it produces between two observations.
        if (checkpoint is { LimitsElements: true })
        {
            return MinTick;
        }

        var untilSplit = _nextSplit - elapsed;
        return TimeSpan.FromTicks(Math.Clamp(untilSplit.Ticks, MinTick.Ticks, MaxTick.Ticks));
    }

    public bool IsCheckpointDue(WorkObservation bundle)
    {
        if (checkpoint is null || !bundle.InputIsComplete)
        {
            return false;
        }

        var hasEnoughElements = checkpoint.LimitsElements && bundle.SourceElements >= checkpoint.Elements;
        return hasEnoughElements || bundle.Elapsed >= _nextSplit;
    }

    public bool IsSharingDue(TimeSpan elapsed) => checkpoint is null && elapsed >= _nextSplit;

    /// <summary>Records the outcome of a checkpoint request. After one that succeeded, the bundle is given time to end.</summary>
    public void AfterCheckpoint(TimeSpan elapsed, bool gaveUpWork) =>
        _nextSplit = elapsed + (gaveUpWork ? WorkSharingPolicy.MinWorkToShare : CheckpointRetryDelay);

    /// <summary>Records the outcome of a request to share work.</summary>
    public void AfterSharing(TimeSpan elapsed, bool gaveUpWork)
    {
        if (gaveUpWork)
        {
            _backOff = WorkSharingPolicy.MinWorkToShare;
        }
        else
        {
            _backOff = TimeSpan.FromTicks(Math.Min(_backOff.Ticks * 2, MaxBackOff.Ticks));
        }

        _nextSplit = elapsed + _backOff;
    }
}
