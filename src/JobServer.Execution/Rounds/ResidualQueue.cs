using JobServer.Model;
using JobServer.Model.Metrics;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Decides when the residuals of one stage's run go on. Bounded work goes on within the round, each residual after its own delay, so
/// that a batch stays one round. A source's residuals wait for a later round. So do those of a DoFn that may be waiting for its bundle
/// to be finalized, and those whose delay would hold up a stream.
/// </summary>
internal sealed class ResidualQueue(RoundContext job, RoundStart round, Stage stage, bool isSource)
{
    private readonly List<Residual> _waiting = [];
    private bool _awaitsFinalization;
    private bool _someAreDelayed;

    /// <summary>What is left for a later round, once <see cref="TakeDueAsync"/> has returned nothing.</summary>
    public IReadOnlyList<Residual> Left => _waiting;

    /// <summary>Takes the residuals of a step's reports, and works out when each resumes.</summary>
    public void Add(IReadOnlyList<TaskReport> reports)
    {
        var now = job.Now;
        var earliest = SourceRests(reports) ? round.Started + (long)job.Settings.BatchInterval.TotalMilliseconds : 0;
        foreach (var reported in reports.SelectMany(report => report.Residuals))
        {
            var residual = reported.Clone();
            residual.ResumeAt = Math.Max(earliest, now + reported.ResumeDelayMillis);
            residual.ResumeDelayMillis = 0;
            _waiting.Add(residual);
            _someAreDelayed |= reported.ResumeDelayMillis > 0;
        }

        _awaitsFinalization |= reports.Any(report => report.NeedsFinalization);
    }

    /// <summary>Waits until some residuals are due in this round, and returns them. It returns none if the stage's run is over.</summary>
    public async Task<List<Residual>> TakeDueAsync(CancellationToken cancel)
    {
        if (_waiting.Count == 0 || MustWaitForLaterRound())
        {
            return [];
        }

        var first = _waiting.Min(residual => residual.ResumeAt);
        var delay = first - job.Now;
        if (delay > 0)
        {
            job.Tracker.StageWaits(stage.Id, $"its splittable DoFn asked to resume at {EventTime.Describe(first)}");
            await Task.Delay(TimeSpan.FromMilliseconds(Math.Min(delay, int.MaxValue)), job.Time, cancel);
        }

        var now = Math.Max(first, job.Now);
        var due = _waiting.FindAll(residual => residual.ResumeAt <= now);
        _waiting.RemoveAll(residual => residual.ResumeAt <= now);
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

        return _awaitsFinalization || (job.Plan.Unbounded && _someAreDelayed);
    }

    /// <summary>A source that found nothing, or has had its share, is not asked again within the interval.</summary>
    private bool SourceRests(IReadOnlyList<TaskReport> reports)
    {
        if (!isSource)
        {
            return false;
        }

        return job.Settings.MaxRecordsPerBatch > 0 || SourceMetrics.Elements(stage, reports.SelectMany(report => report.Metrics)) == 0;
    }
}
