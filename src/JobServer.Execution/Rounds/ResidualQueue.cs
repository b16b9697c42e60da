using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Holds the residuals that a stage's tasks return in one round, and decides when they resume. One
/// <see cref="StageRun"/> uses it.
/// </summary>
/// <remarks>
/// Bounded work resumes within the round, each residual after its own delay, so that a batch job stays one round.
/// Residuals are left for a later round in three cases:
/// <code>
/// - They are an unbounded source's. Its readers go on in the workers, and a task comes for their output once in each batch interval.
/// - The DoFn may be waiting for its bundle to be finalized, which happens only between rounds.
/// - The job is a stream, and a delay would hold up all its other stages.
/// </code>
/// None is left during a drain.
/// </remarks>
/// <param name="isSource">The stage is an unbounded splittable DoFn, and the job is not draining.</param>
internal sealed class ResidualQueue(RoundContext context, RoundStart round, Stage stage, bool isSource)
{
    private readonly List<Residual> _waiting = [];
    private bool _awaitsFinalization;
    private bool _anyDelayed;

    /// <summary>What is left for a later round, once <see cref="TakeDueAsync"/> has returned nothing.</summary>
    public IReadOnlyList<Residual> Remaining => _waiting;

    /// <summary>Takes the residuals from these reports, and turns the delay of each into the time at which it resumes.</summary>
    public void Add(IReadOnlyList<TaskReport> reports)
    {
        var now = context.Now;
        var notBefore = isSource ? round.StartedAt + context.BatchIntervalMillis : 0;
        foreach (var reported in reports.SelectMany(report => report.Residuals))
        {
            var residual = reported.Clone();

            // A source that was stopped gives back its residuals as they were, with their times.
            var resumeAt = Math.Max(reported.ResumeAt, now + reported.ResumeDelayMillis);
            residual.ResumeAt = Math.Max(notBefore, resumeAt);
            residual.ResumeDelayMillis = 0;
            _waiting.Add(residual);
            _anyDelayed |= reported.ResumeDelayMillis > 0;
        }

        _awaitsFinalization |= reports.Any(report => report.NeedsFinalization);
    }

    /// <summary>
    /// Takes the residuals that were not due in this round. Those of a source that ran wait for its next batch as well, so that
    /// many restrictions with different delays do not each start a round.
    /// </summary>
    public IEnumerable<Residual> Postpone(IEnumerable<Residual> notDue, bool anyWasDue)
    {
        var notBefore = isSource && anyWasDue ? round.StartedAt + context.BatchIntervalMillis : 0;
        foreach (var residual in notDue)
        {
            var postponed = residual.Clone();
            postponed.ResumeAt = Math.Max(notBefore, residual.ResumeAt);
            yield return postponed;
        }
    }

    /// <summary>Waits until some residuals are due in this round, and removes them from the queue.</summary>
    /// <returns>An empty list if the stage has nothing more to do in this round.</returns>
    public async Task<List<Residual>> TakeDueAsync(CancellationToken cancel)
    {
        if (_waiting.Count == 0 || MustWaitForLaterRound())
        {
            return [];
        }

        var earliest = _waiting.Min(residual => residual.ResumeAt);
        var delay = earliest - context.Now;
        if (delay > 0)
        {
            context.Tracker.StageWaits(stage.Id, $"its splittable DoFn asked to resume at {EventTime.Describe(earliest)}");
            await Task.Delay(TimeSpan.FromMilliseconds(Math.Min(delay, int.MaxValue)), context.Time, cancel);
        }

        // The delay may end slightly early by the clock, and an empty result would end the stage's run.
        var dueBy = Math.Max(earliest, context.Now);
        var due = _waiting.FindAll(residual => residual.ResumeAt <= dueBy);
        _waiting.RemoveAll(residual => residual.ResumeAt <= dueBy);
        return due;
    }

    private bool MustWaitForLaterRound()
    {
        if (isSource)
        {
            return true;
        }

        if (round.State.Draining)
        {
            return false;
        }

        return _awaitsFinalization || (context.Plan.Unbounded && _anyDelayed);
    }
}
