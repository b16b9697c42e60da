namespace JobServer.Model.Sources;

/// <summary>
/// Decides when one bundle of an unbounded source is asked for its progress, and when it is made to checkpoint. Times are
/// measured from the bundle's start. It reads no clock, and is not thread-safe.
/// </summary>
/// <remarks>
/// A bundle's turn lasts one batch interval, and starts at its first output. Before that the DoFn may be connecting. A
/// checkpoint would throw that work away, and a source that always needs longer than the interval would never give anything.
/// The worker learns of the first output by asking for progress, at intervals that double so that a quiet source costs little.
/// </remarks>
/// <param name="limits">Its <see cref="SourceLimits.Elements"/> are what is left for this bundle.</param>
/// <param name="maxSilence">
/// A bundle that shows no work for this long is checkpointed all the same, since only that reveals its watermark.
/// </param>
public sealed class SourceTurn(SourceLimits limits, TimeSpan maxSilence)
{
    private static readonly TimeSpan MinPollDelay = TimeSpan.FromMilliseconds(10);
    private static readonly TimeSpan MinLongestPollDelay = TimeSpan.FromMilliseconds(100);

    /// <summary>A harness declines to checkpoint before the DoFn has claimed anything, so it is asked again.</summary>
    private static readonly TimeSpan MinRetryDelay = TimeSpan.FromMilliseconds(20);
    private static readonly TimeSpan MaxRetryDelay = TimeSpan.FromSeconds(1);

    private TimeSpan _nextPoll = FirstPoll(limits);
    private TimeSpan _nextCheckpoint = maxSilence;
    private TimeSpan _retryDelay = MinRetryDelay;
    private TimeSpan? _workingSince;
    private bool _wasSeenSilent;

    /// <summary>When the bundle was first asked to checkpoint, if it has been.</summary>
    public TimeSpan? EndedAt { get; private set; }

    /// <summary>The time at which a poll or a checkpoint is next due. It is <see cref="TimeSpan.MaxValue"/> if neither will be.</summary>
    public TimeSpan NextDue => Min(_nextPoll, _nextCheckpoint);

    public bool IsPollDue(TimeSpan elapsed) => elapsed >= _nextPoll;

    public bool IsCheckpointDue(TimeSpan elapsed) => elapsed >= _nextCheckpoint;

    /// <summary>Notes that the harness was asked for the bundle's progress. It may never answer.</summary>
    public void AfterPoll(TimeSpan elapsed)
    {
        if (_workingSince is null)
        {
            var longest = Max(limits.Interval, MinLongestPollDelay);
            _nextPoll = elapsed + Max(MinPollDelay, Min(elapsed, longest));
        }
        else
        {
            _nextPoll = NextPollWhileWorking(elapsed);
        }
    }

    /// <param name="hasDoneWork">The DoFn has produced something, or its tracker shows progress.</param>
    /// <param name="elements">How many elements it has produced.</param>
    public void OnProgress(TimeSpan elapsed, bool hasDoneWork, long elements)
    {
        if (EndedAt is not null)
        {
            return;
        }

        if (!hasDoneWork)
        {
            _wasSeenSilent = true;
            return;
        }

        if (_workingSince is null)
        {
            _workingSince = _wasSeenSilent ? elapsed : TimeSpan.Zero;
            _nextPoll = NextPollWhileWorking(elapsed);
            _nextCheckpoint = _workingSince.Value + Min(limits.Interval, limits.MaxBundleTime ?? limits.Interval);
        }

        if (limits.Elements > 0 && elements >= limits.Elements)
        {
            End(elapsed);
        }
    }

    /// <summary>
    /// Ends the turn early, because a round has come for its output. A bundle that was slow to start keeps at least half its turn.
    /// </summary>
    /// <returns>Whether the turn is over, so that the bundle should end soon.</returns>
    public bool TryEndForRound(TimeSpan elapsed)
    {
        if (_workingSince is not { } since)
        {
            return false;
        }

        if (_wasSeenSilent && elapsed - since < limits.Interval / 2)
        {
            return false;
        }

        End(elapsed);
        return true;
    }

    /// <summary>Ends the turn, whether or not it has started.</summary>
    public void End(TimeSpan elapsed)
    {
        if (EndedAt is null)
        {
            EndedAt = elapsed;
            _nextCheckpoint = elapsed;
            _nextPoll = TimeSpan.MaxValue;
        }
    }

    /// <summary>Records the outcome of a checkpoint request.</summary>
    public void AfterCheckpoint(TimeSpan elapsed, bool gaveUpWork)
    {
        End(elapsed);
        if (gaveUpWork)
        {
            // An element in several windows is given up one window at a time by some SDKs.
            _nextCheckpoint = elapsed + MaxRetryDelay;
            return;
        }

        _nextCheckpoint = elapsed + _retryDelay;
        _retryDelay = Min(_retryDelay * 2, MaxRetryDelay);
    }

    private static TimeSpan FirstPoll(SourceLimits limits)
    {
        if (limits.Elements > 0)
        {
            return MinPollDelay;
        }

        return Max(MinPollDelay, Min(limits.Interval, limits.MaxBundleTime ?? limits.Interval) / 4);
    }

    private static TimeSpan Min(TimeSpan first, TimeSpan second) => first < second ? first : second;

    private static TimeSpan Max(TimeSpan first, TimeSpan second) => first > second ? first : second;

    /// <summary>A fast source overshoots its limit by whatever it produces between two polls.</summary>
    private TimeSpan NextPollWhileWorking(TimeSpan elapsed) => limits.Elements > 0 ? elapsed + MinPollDelay : TimeSpan.MaxValue;
}
