using JobServer.Execution.Checkpoints;
using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Asks for the rounds that give space back, which a stream that has gone idle would not otherwise run. Only the
/// <see cref="RoundLoop"/> calls it, once after each round.
/// </summary>
/// <remarks>
/// A round frees what expired in it, but three things take a further one:
/// <code>
/// 1. The runs that are left in mostly dead files are copied out (StateFileCompaction).
/// 2. A side input's windows are freed, by the watermarks that its readers had when the round began.
/// 3. The checkpoint before the newest is kept, and so are its files, until one more has been taken.
/// </code>
/// </remarks>
internal sealed class ReclamationSchedule(RoundContext context, RoundState initialState)
{
    /// <summary>Item 3 applies once the job's files have shrunk by this factor.</summary>
    private const int MinShrinkFactor = 2;

    /// <summary>The most that the job's files have held since they last shrank.</summary>
    private long _peakBytes = FileBytesOf(initialState);

    /// <summary>Once a round that ends at this time or later is committed, some checkpoint holds the smaller state.</summary>
    private long _smallerStateSavedAt = EventTime.Never;

    /// <returns>The real time at which a round is due, or <see cref="EventTime.Never"/>.</returns>
    public long NextDue(RoundState state)
    {
        if (!context.Plan.Unbounded && !context.Settings.RealTime)
        {
            return EventTime.Never;
        }

        var now = context.Now;
        if (context.Settings.CheckpointDir is not null && HasShrunk(state))
        {
            _smallerStateSavedAt = now + (long)context.Settings.CheckpointInterval.TotalMilliseconds;
        }

        var needsSecondCheckpoint = now >= _smallerStateSavedAt;
        if (needsSecondCheckpoint)
        {
            _smallerStateSavedAt = EventTime.Never;
        }

        if (needsSecondCheckpoint || state.Stages.Any(StateFileCompaction.IsDue) || HasSideInputWindowsToFree(state))
        {
            return now + context.BatchIntervalMillis;
        }

        return _smallerStateSavedAt;
    }

    private static long FileBytesOf(RoundState state)
    {
        var lengths = new Dictionary<string, long>();
        foreach (var range in StateFiles.Ranges(state))
        {
            var minLength = Math.Max(range.FileLength, range.Offset + range.Length);
            lengths[range.File] = Math.Max(minLength, lengths.GetValueOrDefault(range.File));
        }

        return lengths.Values.Sum();
    }

    private bool HasShrunk(RoundState state)
    {
        var bytes = FileBytesOf(state);
        var hasShrunk = _peakBytes > (MinShrinkFactor * bytes) + StateFileCompaction.MinBytesToFree;
        _peakBytes = hasShrunk ? bytes : Math.Max(_peakBytes, bytes);
        return hasShrunk;
    }

    private bool HasSideInputWindowsToFree(RoundState state) => context.Graph.Views.Any(
        channel => SideInputFiles.HasWindowsToFree(state.Views[channel.Id], SideInputFiles.ExpiredBefore(context.Graph, state, channel)));
}
