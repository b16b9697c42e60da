using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using State = JobServer.Protocol.StageProgress.Types.State;

namespace JobServer.Execution.Tracking;

/// <summary>Follows a job for those who watch it. Any thread may call it.</summary>
internal sealed class ProgressTracker(PlanGraph graph)
{
    private readonly JobProgress _progress = new()
    {
        Stages = { graph.Plan.Stages.Select(stage => new StageProgress { Id = stage.Id, Name = stage.Name, TransformIds = { stage.TransformIds } }) },
    };

    private readonly StageState[] _states = [.. graph.Plan.Stages.Select(_ => new StageState { InputWatermark = EventTime.Min, OutputWatermark = EventTime.Min })];
    private readonly Dictionary<long, RunningStep> _running = [];
    private readonly Dictionary<int, string> _waits = [];
    private readonly MetricLedger _metrics = new(graph.Plan);
    private readonly Lock _lock = new();

    public void EngineOpened(EngineTraits engine) => Update(() => (_progress.Engine, _progress.EngineUi) = (engine.Name, engine.UiAddress));

    public void Resumed(RoundState state) => Update(() =>
    {
        state.Stages.CopyTo(_states, 0);
        _metrics.Restore(state.Metrics);
    });

    public void Checkpointed(Manifest manifest) => Update(() =>
        (_progress.CheckpointNumber, _progress.CheckpointTime, _progress.CheckpointBytes) = (manifest.Number, manifest.Time, manifest.Files.Values.Sum() + manifest.CalculateSize()));

    public void StageRead(int stage, IReadOnlyList<BucketInput> buckets) => Update(() =>
    {
        _progress.Stages[stage].InputElements += buckets.Sum(bucket => bucket.Read.Elements);
        _progress.Stages[stage].InputBytes += buckets.Sum(bucket => bucket.Bytes);
    });

    public void StageWaits(int stage, string reason) => Update(() => _waits[stage] = reason);

    public void StageEnded(int stage, StageOutcome outcome) => Update(() =>
    {
        _states[stage] = outcome.State;
        _metrics.StageEnded(stage, outcome.Reports);
    });

    /// <returns>The committed metrics.</returns>
    public IReadOnlyList<MonitoringInfo> RoundEnded()
    {
        lock (_lock)
        {
            _progress.Rounds++;
            return _metrics.CommitRound();
        }
    }

    public void StepStarted(int stage, Step step) => Update(() =>
    {
        _running[step.Id] = new RunningStep(_progress.Stages[stage], step.Tasks.Count);
        _waits.Remove(stage);
        _progress.Steps++;
        _progress.Stages[stage].Tasks += step.Tasks.Count;
    });

    /// <param name="reports">Null if the step did not finish.</param>
    public void StepEnded(long id, IReadOnlyList<TaskReport>? reports, bool failed) => Update(() =>
    {
        _running.Remove(id, out var step);
        _metrics.StepEnded(id, reports);
        var stage = step!.Stage;
        stage.State = failed ? State.Failed : stage.State;
        if (reports is { Count: > 0 })
        {
            var millis = reports.Select(report => report.Millis).Order().ToList();
            stage.TasksDone += step.Tasks - step.Done;
            stage.OutputElements += reports.SelectMany(report => report.Buckets).Sum(bucket => bucket.Elements);
            stage.OutputBytes += reports.SelectMany(report => report.Buckets).Sum(bucket => bucket.Bytes);
            stage.SpilledBytes += reports.Sum(report => report.SpilledBytes);
            stage.TaskMillis += millis.Sum();
            (stage.SlowestTaskMillis, stage.MedianTaskMillis) = (millis[^1], millis[(millis.Count - 1) / 2]);
        }
    });

    public void OnTaskProgress(TaskProgress news)
    {
        lock (_lock)
        {
            var step = _running.GetValueOrDefault(news.Step);
            _metrics.OnTaskProgress(news, stepIsRunning: step is not null);
            if (news.Failed && news.Stage < _progress.Stages.Count)
            {
                _progress.Stages[news.Stage].TasksFailed++;
            }
            else if (news is { Ended: true, Metrics.Count: 0 } && step?.Done < step?.Tasks)
            {
                step.Done++;
                step.Stage.TasksDone++;
            }
        }
    }

    public JobMetrics Metrics()
    {
        lock (_lock)
        {
            return _metrics.Results();
        }
    }

    public JobProgress Progress()
    {
        lock (_lock)
        {
            var progress = _progress.Clone();
            var running = _running.Values.Select(step => step.Stage.Id).ToHashSet();
            foreach (var (stage, state) in progress.Stages.Zip(_states))
            {
                (stage.InputWatermark, stage.OutputWatermark) = (state.InputWatermark, state.OutputWatermark);
                stage.StateBytes = state.KeyGroups.SelectMany(group => group.Runs).Concat(state.PushedBack.Select(parked => parked.Blocks)).Sum(range => range.Length);
                stage.HeldBy = _waits.GetValueOrDefault(stage.Id)
                    ?? (running.Contains(stage.Id) && !graph.Plan.Unbounded ? "its running tasks" : Watermarks.Explain(graph, graph.Plan.Stages[stage.Id], id => _states[id]));
                stage.State = stage.State == State.Failed ? State.Failed
                    : running.Contains(stage.Id) ? State.Running
                    : state.OutputWatermark >= EventTime.Max ? State.Done
                    : stage.Tasks > 0 ? State.Idle
                    : State.Waiting;
            }

            return progress;
        }
    }

    private void Update(Action change)
    {
        lock (_lock)
        {
            change();
        }
    }

    private sealed record RunningStep(StageProgress Stage, int Tasks)
    {
        public int Done { get; set; }
    }
}
