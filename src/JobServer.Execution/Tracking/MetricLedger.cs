using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;

namespace JobServer.Execution.Tracking;

/// <summary>A job's metrics, under the user's names. Committed ones are of the attempts that count; attempted ones of all that were heard from.</summary>
internal sealed class MetricLedger(Plan plan)
{
    private readonly MetricSet _committed = new();
    private readonly MetricSet _attempted = new();

    /// <summary>By stage. A stage that has to run again in the round replaces its entry.</summary>
    private readonly Dictionary<int, List<MonitoringInfo>> _thisRound = [];
    private readonly Dictionary<string, TaskProgress> _live = [];

    public void Restore(IEnumerable<MonitoringInfo> committed)
    {
        _committed.Add(committed);
        _attempted.Add(committed);
    }

    public void OnTaskProgress(TaskProgress news, bool stepIsRunning)
    {
        if (news.Failed)
        {
            // A harness that failed may have said nothing of the last bundle, in which case its last progress knew more.
            _live.Remove(news.Attempt, out var last);
            _attempted.Add(Named(news.Metrics.Count > 0 ? news.Metrics : last?.Metrics ?? []));
        }
        else if (stepIsRunning && news.Metrics.Count > 0)
        {
            _live[news.Attempt] = news;
        }
    }

    public void StepEnded(long step, IReadOnlyList<TaskReport>? reports)
    {
        foreach (var report in reports ?? [])
        {
            _live.Remove(report.Attempt);
            _attempted.Add(Named(report.Metrics));
        }

        foreach (var unfinished in _live.Values.Where(news => news.Step == step).ToList())
        {
            _live.Remove(unfinished.Attempt);
            _attempted.Add(Named(unfinished.Metrics));
        }
    }

    public void StageEnded(int stage, IEnumerable<TaskReport> reports) => _thisRound[stage] = [.. reports.SelectMany(report => report.Metrics)];

    public IReadOnlyList<MonitoringInfo> CommitRound()
    {
        _committed.Add(Named(_thisRound.Values.SelectMany(infos => infos)));
        _thisRound.Clear();
        return _committed.ToInfos();
    }

    public JobMetrics Results() => new(
        Attempted: Sum(_attempted, _live.Values.SelectMany(news => news.Metrics)),
        Committed: Sum(_committed, _thisRound.Values.SelectMany(infos => infos)));

    private IReadOnlyList<MonitoringInfo> Sum(MetricSet settled, IEnumerable<MonitoringInfo> unsettled)
    {
        var all = new MetricSet();
        all.Add(settled.ToInfos());
        all.Add(Named(unsettled));
        return all.ToInfos();
    }

    /// <summary>Clients filter metrics by step name, and harnesses label them by id.</summary>
    private IEnumerable<MonitoringInfo> Named(IEnumerable<MonitoringInfo> infos) => infos.Select(info =>
    {
        if (info.Labels.TryGetValue(MetricSet.TransformLabel, out var id) && plan.Origins.TryGetValue(id, out var origin))
        {
            info = info.Clone();
            info.Labels[MetricSet.TransformLabel] = origin.UniqueName;
        }

        return info;
    });
}
