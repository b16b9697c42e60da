namespace JobServer.Model.Sources;

/// <summary>
/// Decides whether a restriction is read again as soon as its bundle has ended, or only when the next round comes for it. It
/// reads no clock, and is not thread-safe.
/// </summary>
/// <remarks>
/// A source with a backlog must be read on at once. One that has caught up would return a few elements from each of hundreds
/// of bundles a second, and keep a core busy. Beam's protocol does not say which a source is, so this class infers it:
/// <code>
/// - A bundle that produced nothing has caught up.
/// - A bundle that the worker had to checkpoint has a backlog.
/// - Otherwise the DoFn stopped by itself. A round's first call gets all that built up during the pause before it. If a
///   later call gets less than a tenth of that, the source has caught up. A source that reads a page for each call goes on.
/// </code>
/// A source that is never paused has no such first call to be compared with. So every tenth round without a pause has one.
/// </remarks>
public sealed class ReadAheadPolicy
{
    private const int CaughtUpRatio = 10;
    private const int MaxRoundsWithoutPause = 10;

    private static readonly TimeSpan FirstMaxSilence = TimeSpan.FromSeconds(10);
    private static readonly TimeSpan MaxDoubledSilence = TimeSpan.FromMinutes(2);

    private long _largestCall;
    private int _roundsWithoutPause;

    /// <summary>Whether the source seems to have more to give at once.</summary>
    public bool HasBacklog { get; private set; }

    /// <summary>
    /// How long the next bundle may show no work before it is checkpointed. It doubles each time that happens, so that a
    /// source which needs still longer to connect is read in the end.
    /// </summary>
    public TimeSpan MaxSilence { get; private set; } = FirstMaxSilence;

    /// <summary>Notes that a round has come for the restriction.</summary>
    /// <returns>For how long further bundles may be started, until the next round comes. This is the back-pressure.</returns>
    public TimeSpan StartRound(TimeSpan interval)
    {
        _largestCall = 0;
        _roundsWithoutPause = HasBacklog ? _roundsWithoutPause + 1 : 0;
        if (_roundsWithoutPause < MaxRoundsWithoutPause)
        {
            return interval;
        }

        _roundsWithoutPause = 0;
        return interval / 2;
    }

    /// <param name="wasCheckpointed">The worker ended the bundle, and not the DoFn.</param>
    public void AfterBundle(long elements, bool wasCheckpointed)
    {
        if (elements == 0)
        {
            HasBacklog = false;
            if (wasCheckpointed)
            {
                MaxSilence = TimeSpan.FromTicks(Math.Min(2 * MaxSilence.Ticks, MaxDoubledSilence.Ticks));
            }

            return;
        }

        if (wasCheckpointed)
        {
            HasBacklog = true;
            _roundsWithoutPause = 0;
            return;
        }

        _largestCall = Math.Max(_largestCall, elements);
        HasBacklog = elements * CaughtUpRatio >= _largestCall;
    }
}
