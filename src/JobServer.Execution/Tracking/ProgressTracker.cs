using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using State = JobServer.Protocol.StageProgress.Types.State;

namespace JobServer.Execution.Tracking;

/// <summary>
/// Keeps a job's progress and metrics, for the Job API and the web UI. The coordinator reports to it as rounds, stages
/// and steps begin and end. Any thread may call it. It calls nothing that takes another lock while it holds its own.
/// </summary>
internal sealed class ProgressTracker
{
    private readonly Lock _lock = new();
    private readonly PlanGraph _graph;
    private readonly MetricLedger _metrics;

    /// <summary>The counters. <see cref="Progress"/> fills in what follows from the stages' states.</summary>
    private readonly JobProgress _progress = new();

    /// <summary>By stage: its state when it last ran.</summary>
    private readonly StageState[] _states;
    private readonly Dictionary<long, RunningStep> _runningSteps = [];

    /// <summary>By stage: why it is waiting between two steps.</summary>
    private readonly Dictionary<int, string> _waitReasons = [];

    public ProgressTracker(PlanGraph graph)
    {
        _graph = graph;
        _metrics = new MetricLedger(graph.Plan);
        _states = [.. graph.Plan.Stages.Select(_ => RoundSchedule.InitialStageState())];
        foreach (var stage in graph.Plan.Stages)
        {
            _progress.Stages.Add(new StageProgress { Id = stage.Id, Name = stage.Name, TransformIds = { stage.TransformIds } });
        }
    }

    public void EngineOpened(EngineTraits engine)
    {
        lock (_lock)
        {
            _progress.Engine = engine.Name;
            _progress.EngineUi = engine.UiAddress;
        }
    }

    /// <summary>The job starts, resumes from a checkpoint, or goes back to one.</summary>
    public void StartsFrom(RoundState state)
    {
        lock (_lock)
        {
            state.Stages.CopyTo(_states, 0);
            _metrics.Restore(state.Metrics);
        }
    }

    /// <summary>Forgets what the stages of the current round have done, since none of it counts.</summary>
    /// <param name="before">The state that the round started from.</param>
    public void RoundFailed(RoundState before)
    {
        lock (_lock)
        {
            before.Stages.CopyTo(_states, 0);
            _waitReasons.Clear();
            _metrics.DiscardRound();
        }
    }

    public void Retrying()
    {
        lock (_lock)
        {
            _progress.Retries++;
            _progress.RetriesInARow++;
        }
    }

    public void Recovered()
    {
        lock (_lock)
        {
            _progress.RetriesInARow = 0;
            foreach (var stage in _progress.Stages)
            {
                stage.State = State.Waiting;
            }
        }
    }

    public void Checkpointed(Manifest manifest)
    {
        lock (_lock)
        {
            _progress.CheckpointNumber = manifest.Number;
            _progress.CheckpointTime = manifest.Time;
            _progress.CheckpointBytes = manifest.Files.Values.Sum() + manifest.CalculateSize();
        }
    }

    public void StageStarted(int stage, IReadOnlyList<BucketInput> input)
    {
        lock (_lock)
        {
            _progress.Stages[stage].InputElements += input.Sum(bucket => bucket.Read.Elements);
            _progress.Stages[stage].InputBytes += input.Sum(bucket => bucket.Bytes);
        }
    }

    /// <param name="reason">Shown as what holds the stage back, until its next step starts.</param>
    public void StageWaits(int stage, string reason)
    {
        lock (_lock)
        {
            _waitReasons[stage] = reason;
        }
    }

    public void StageEnded(int stage, StageOutcome outcome)
    {
        lock (_lock)
        {
            _states[stage] = outcome.State;
            _metrics.StageEnded(stage, outcome.Reports);
        }
    }

    /// <returns>The job's committed metrics.</returns>
    public IReadOnlyList<MonitoringInfo> RoundEnded()
    {
        lock (_lock)
        {
            _progress.Rounds++;
            return _metrics.CommitRound();
        }
    }

    /// <param name="millis">How long the round and its commit took.</param>
    public void RoundCommitted(long millis)
    {
        lock (_lock)
        {
            _progress.LastRoundMillis = millis;
        }
    }

    public void StepStarted(int stage, Step step)
    {
        lock (_lock)
        {
            _runningSteps[step.Id] = new RunningStep(_progress.Stages[stage], step.Tasks.Count);
            _waitReasons.Remove(stage);
            _progress.Steps++;
            _progress.Stages[stage].Tasks += step.Tasks.Count;
        }
    }

    /// <param name="reports">Empty if the step failed or was cancelled.</param>
    public void StepEnded(long id, IReadOnlyList<TaskReport> reports, bool failed)
    {
        lock (_lock)
        {
            var step = _runningSteps[id];
            _runningSteps.Remove(id);
            _metrics.StepEnded(id, reports);
            if (failed)
            {
                step.Stage.State = State.Failed;
            }

            if (reports.Count > 0)
            {
                // Progress events may be lost, so some tasks may not have been counted yet.
                step.Stage.TasksDone += step.Tasks - step.TasksDone;
                AddReports(step.Stage, reports);
            }
        }
    }

    public void OnTaskProgress(TaskProgress progress)
    {
        lock (_lock)
        {
            var step = _runningSteps.GetValueOrDefault(progress.Step);
            _metrics.OnTaskProgress(progress, stepIsRunning: step is not null);

            // An attempt that succeeds puts its metrics in its report. One that is cancelled sends them with its last event.
            var succeeded = progress.Ended && progress.Metrics.Count == 0;
            if (progress.Failed && progress.Stage < _progress.Stages.Count)
            {
                _progress.Stages[progress.Stage].TasksFailed++;
            }
            else if (succeeded && step is not null && step.TasksDone < step.Tasks)
            {
                step.TasksDone++;
                step.Stage.TasksDone++;
            }
        }
    }

    public JobMetrics Metrics()
    {
        lock (_lock)
        {
            return _metrics.Totals();
        }
    }

    public JobProgress Progress()
    {
        lock (_lock)
        {
            var progress = _progress.Clone();
            var runningStages = _runningSteps.Values.Select(step => step.Stage.Id).ToHashSet();
            foreach (var stage in progress.Stages)
            {
                var state = _states[stage.Id];
                var isRunning = runningStages.Contains(stage.Id);
                stage.InputWatermark = state.InputWatermark;
                stage.OutputWatermark = state.OutputWatermark;
                stage.StateBytes = StateBytes(state);
                stage.HeldBy = HeldBy(stage.Id, isRunning);
                stage.State = StateOf(stage, isRunning);
            }

            return progress;
        }
    }

    private static void AddReports(StageProgress stage, IReadOnlyList<TaskReport> reports)
    {
        foreach (var report in reports)
        {
            stage.OutputElements += report.Buckets.Sum(bucket => bucket.Elements);
            stage.OutputBytes += report.Buckets.Sum(bucket => bucket.Bytes);
            stage.SpilledBytes += report.SpilledBytes;
            stage.TaskMillis += report.Millis;
        }

        var sortedMillis = reports.Select(report => report.Millis).Order().ToList();
        stage.SlowestTaskMillis = sortedMillis[^1];
        stage.MedianTaskMillis = sortedMillis[(sortedMillis.Count - 1) / 2];
    }

    private static long StateBytes(StageState state)
    {
        var keyedBytes = state.KeyGroups.SelectMany(group => group.Runs).Sum(run => run.Length);
        var pushedBackBytes = state.PushedBack.Sum(pushedBack => pushedBack.Blocks.Length);
        return keyedBytes + pushedBackBytes;
    }

    private static State StateOf(StageProgress stage, bool isRunning)
    {
        if (stage.State == State.Failed)
        {
            return State.Failed;
        }

        if (isRunning)
        {
            return State.Running;
        }

        if (stage.OutputWatermark >= EventTime.Max)
        {
            return State.Done;
        }

        return stage.Tasks > 0 ? State.Idle : State.Waiting;
    }

    private string HeldBy(int stage, bool isRunning)
    {
        if (_waitReasons.TryGetValue(stage, out var reason))
        {
            return reason;
        }

        // A streaming stage runs in most rounds, so there its holds explain more than its tasks do.
        if (isRunning && !_graph.Plan.Unbounded)
        {
            return "its running tasks";
        }

        return Watermarks.Explain(_graph, _graph.Plan.Stages[stage], _states);
    }

    private sealed record RunningStep(StageProgress Stage, int Tasks)
    {
        /// <summary>A task may succeed more than once on Spark, so this count stops at <see cref="Tasks"/>.</summary>
        public int TasksDone { get; set; }
    }
}
