using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;

namespace JobServer.Execution.Tracking;

/// <summary>
/// Adds up a job's metrics. Committed metrics come from the attempts that count, and attempted metrics from every
/// attempt that reported any. <see cref="ProgressTracker"/> calls it under its lock.
/// </summary>
internal sealed class MetricLedger(Plan plan)
{
    /// <summary>The totals of the rounds that have ended.</summary>
    private MetricSet _committed = new();

    /// <summary>The totals of the attempts that have ended.</summary>
    private readonly MetricSet _attempted = new();

    /// <summary>The current round's metrics, by stage. A stage that runs again in the round replaces its entry.</summary>
    private readonly Dictionary<int, List<MonitoringInfo>> _currentRound = [];

    /// <summary>The latest progress of each attempt that is not yet in <see cref="_attempted"/>.</summary>
    private readonly Dictionary<string, TaskProgress> _runningAttempts = [];

    private bool _hasStarted;

    /// <summary>
    /// Goes to a checkpoint's metrics. It holds only committed ones, so at the job's start they stand for both kinds.
    /// </summary>
    public void Restore(IEnumerable<MonitoringInfo> committed)
    {
        _committed = new MetricSet();
        _committed.Add(committed);
        if (!_hasStarted)
        {
            _attempted.Add(committed);
        }

        _hasStarted = true;
    }

    public void DiscardRound() => _currentRound.Clear();

    public void OnTaskProgress(TaskProgress progress, bool stepIsRunning)
    {
        if (progress.Failed)
        {
            AttemptFailed(progress);
        }
        else if (stepIsRunning && progress.Metrics.Count > 0)
        {
            _runningAttempts[progress.Attempt] = progress;
        }
    }

    /// <param name="reports">Empty if the step did not finish.</param>
    public void StepEnded(long step, IReadOnlyList<TaskReport> reports)
    {
        foreach (var report in reports)
        {
            _runningAttempts.Remove(report.Attempt);
            _attempted.Add(WithTransformNames(report.Metrics));
        }

        // The step's other attempts were cancelled, lost or duplicates. Their last progress is all that is known of them.
        var unreported = _runningAttempts.Values.Where(progress => progress.Step == step).ToList();
        foreach (var progress in unreported)
        {
            _runningAttempts.Remove(progress.Attempt);
            _attempted.Add(WithTransformNames(progress.Metrics));
        }
    }

    public void StageEnded(int stage, IEnumerable<TaskReport> reports) =>
        _currentRound[stage] = [.. reports.SelectMany(report => report.Metrics)];

    /// <returns>The committed totals, with this round in them.</returns>
    public IReadOnlyList<MonitoringInfo> CommitRound()
    {
        _committed.Add(WithTransformNames(CurrentRoundMetrics()));
        _currentRound.Clear();
        return _committed.ToInfos();
    }

    /// <summary>The totals so far. They include the current round, so that a batch job shows metrics before it ends.</summary>
    public JobMetrics Totals() => new(
        Attempted: Sum(_attempted, _runningAttempts.Values.SelectMany(progress => progress.Metrics)),
        Committed: Sum(_committed, CurrentRoundMetrics()));

    private void AttemptFailed(TaskProgress failure)
    {
        _runningAttempts.Remove(failure.Attempt, out var lastProgress);
        if (failure.Metrics.Count > 0)
        {
            _attempted.Add(WithTransformNames(failure.Metrics));
        }
        else if (lastProgress is not null)
        {
            // A harness that dies sends no metrics for its last bundle.
            _attempted.Add(WithTransformNames(lastProgress.Metrics));
        }
    }

    private IEnumerable<MonitoringInfo> CurrentRoundMetrics() => _currentRound.Values.SelectMany(infos => infos);

    private IReadOnlyList<MonitoringInfo> Sum(MetricSet totals, IEnumerable<MonitoringInfo> pending)
    {
        var sum = new MetricSet();
        sum.Add(totals.ToInfos());
        sum.Add(WithTransformNames(pending));
        return sum.ToInfos();
    }

    private IEnumerable<MonitoringInfo> WithTransformNames(IEnumerable<MonitoringInfo> infos) => infos.Select(WithTransformName);

    /// <summary>Harnesses label a metric with its transform's id, but clients filter metrics by the transform's name.</summary>
    private MonitoringInfo WithTransformName(MonitoringInfo info)
    {
        if (!info.Labels.TryGetValue(MetricSet.TransformLabel, out var id) || !plan.Origins.TryGetValue(id, out var origin))
        {
            return info;
        }

        var named = info.Clone();
        named.Labels[MetricSet.TransformLabel] = origin.UniqueName;
        return named;
    }
}
