using System.Threading.Channels;
using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Execution.Tracking;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution;

/// <summary>
/// Runs one job on an engine, round after round, until every watermark is at the end of time. A batch job usually takes
/// one round. The server makes a coordinator for each job. Any thread may call it.
/// </summary>
/// <remarks>
/// The work is divided into four levels. This class decides when a round runs. A <see cref="Round"/> runs the stages in
/// dependency order. A <see cref="StageRun"/> works out what one stage has to do, and a <see cref="StepRunner"/> gives
/// those tasks to the engine.
/// </remarks>
public sealed class Coordinator : ICoordinator
{
    private const int MaxStagesExplained = 20;

    /// <summary>A timer cannot be set arbitrarily far ahead. Waking early costs only one more turn of the loop.</summary>
    private static readonly TimeSpan MaxSleep = TimeSpan.FromHours(1);

    private readonly ExecutionRequest _request;
    private readonly IEngine _engine;
    private readonly Action<LogLine> _writeLog;
    private readonly TimeProvider _time;
    private readonly ILogger _log;
    private readonly Cleanup _cleanup;
    private readonly PlanGraph _graph;
    private readonly ProgressTracker _tracker;
    private readonly HandOffRouter _handOffs = new();

    /// <summary>Holds one signal, so that a request which comes just before the loop sleeps is not missed.</summary>
    private readonly Channel<bool> _wakeUps = System.Threading.Channels.Channel.CreateBounded<bool>(1);
    private volatile bool _drainRequested;
    private volatile bool _suspendRequested;

    /// <param name="log">Takes each line of the job's messages, from any thread.</param>
    public Coordinator(ExecutionRequest job, IEngine engine, Action<LogLine> log, TimeProvider time)
    {
        _request = IgnoreStreamingOptionsInBatch(job);
        _engine = engine;
        _writeLog = log;
        _time = time;
        _log = new JobLogger(LogSources.Coordinator, log, time);
        _cleanup = new Cleanup(_log);
        _graph = new PlanGraph(job.Spec.Plan);
        _tracker = new ProgressTracker(_graph);
    }

    public async Task<RunOutcome> RunAsync(CancellationToken cancel)
    {
        IEngineJob? engineJob = null;
        try
        {
            engineJob = await _engine.OpenAsync(_request, OnEvent, cancel);
            return await RunOnEngineAsync(engineJob, cancel);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or InvalidDataException)
        {
            throw new FailureException(Failure.Types.Kind.Runner, $"The job's files could not be read or written: {e.Message}", e);
        }
        finally
        {
            if (engineJob is not null)
            {
                await _cleanup.RunAsync("The temporary files of the job's tasks", engineJob.DisposeAsync);
            }

            RemoveWorkFolder();
        }
    }

    public void Drain()
    {
        _drainRequested = true;
        WakeUp();
    }

    public void Suspend()
    {
        _suspendRequested = true;
        WakeUp();
    }

    public JobProgress Progress() => _tracker.Progress();

    public JobMetrics Metrics() => _tracker.Metrics();

    /// <summary>
    /// A batch job takes no checkpoints and has no timeout. If it resumed from its own last checkpoint it would do
    /// nothing, which is not what a user who submits it again wants.
    /// </summary>
    private static ExecutionRequest IgnoreStreamingOptionsInBatch(ExecutionRequest request)
    {
        if (request.Spec.Plan.Unbounded || request.Streaming.RealTime)
        {
            return request;
        }

        return request with { Streaming = request.Streaming with { CheckpointDir = null, Timeout = null } };
    }

    private async Task<RunOutcome> RunOnEngineAsync(IEngineJob engine, CancellationToken cancel)
    {
        _tracker.EngineOpened(engine.Traits);
        engine.PublishMetrics(() => _tracker.Metrics().Committed);
        var sideInputs = new SideInputFiles(_request, engine);
        try
        {
            var context = new RoundContext(_request, _graph, engine, sideInputs, _tracker, _handOffs, _log, _time);
            await using var checkpoints = await CheckpointFolder.OpenIfConfiguredAsync(context, _cleanup, cancel);
            var state = await ResumeAsync(checkpoints, sideInputs, cancel);
            state ??= RoundSchedule.InitialState(_graph, context.Settings.KeyGroups ?? engine.Traits.KeyGroups);

            var committer = new Committer(context, checkpoints, _cleanup, state);
            return await RunRoundsAsync(context, state, committer, cancel);
        }
        finally
        {
            _cleanup.Run("The local files of the job's side inputs", sideInputs.Dispose);
        }
    }

    /// <returns>The state in the newest checkpoint, or null if the job starts afresh.</returns>
    private async Task<RoundState?> ResumeAsync(CheckpointFolder? checkpoints, SideInputFiles sideInputs, CancellationToken cancel)
    {
        if (checkpoints is null)
        {
            return null;
        }

        var state = await Scheduling.RunAsync(checkpoints.Load);
        if (state is null)
        {
            return null;
        }

        _tracker.Resumed(state);
        await sideInputs.RestoreAsync(state.Views.Values, cancel);

        // A checkpoint need not cover the stateless stages, so only the others show how far the job had got.
        var restoredStages = _graph.Plan.Stages.Where(stage => stage.Kind != Stage.Types.Kind.Elements);
        if (restoredStages.All(stage => state.Stages[stage.Id].OutputWatermark >= EventTime.Max))
        {
            _log.Warn(
                "The checkpoint is of a job that had run to its end, so there is nothing left to do. " +
                "To run it again, give an empty checkpoint_dir.");
        }

        return state;
    }

    /// <summary>The job's main loop.</summary>
    /// <remarks>
    /// Each turn does this:
    /// <code>
    /// 1. Run a round, if one is due.
    /// 2. Decide whether the job ends here.
    /// 3. Commit. This comes after 2, because the last commit takes a checkpoint whether or not one is due. It also
    ///    happens in a turn without a round, because a checkpoint can fall due while the job is idle.
    /// 4. Fail the job if it has not ended and no round will ever be due.
    /// 5. Sleep until a round, a checkpoint or the timeout is due, or until a drain or suspension is requested.
    /// </code>
    /// A round is never interrupted, except by cancellation. Drains, suspensions and timeouts act between rounds.
    /// </remarks>
    private async Task<RunOutcome> RunRoundsAsync(RoundContext context, RoundState state, Committer committer, CancellationToken cancel)
    {
        var schedule = new RoundSchedule(context);
        var deadline = EventTime.Never;
        if (context.Settings.Timeout is { } timeout)
        {
            deadline = context.Now + (long)timeout.TotalMilliseconds;
        }

        var nextRound = EventTime.Min;
        while (true)
        {
            // 1. Run a round.
            if (ShouldRunRound(state, isDue: context.Now >= nextRound))
            {
                var round = new Round(context, schedule.Begin(state, _drainRequested));
                var result = await round.RunAsync(cancel);
                state = result.State;
                state.Metrics.Add(_tracker.RoundEnded());
                committer.AddRound(result.Reports);
                nextRound = schedule.NextDue(state);
            }

            // 2 and 3. Decide whether the job ends, and commit.
            var outcome = OutcomeOf(state, timedOut: context.Now >= deadline);
            await committer.CommitAsync(state, isLast: outcome is not null, cancel);
            if (outcome is not null)
            {
                return outcome.Value;
            }

            // 4. Fail rather than sleep for ever.
            if (nextRound == EventTime.Never)
            {
                throw NoProgressFailure();
            }

            // 5. Sleep. A drain runs to its end, however long that takes.
            var wakeAt = Math.Min(nextRound, committer.NextCheckpointDue);
            if (!_drainRequested)
            {
                wakeAt = Math.Min(wakeAt, deadline);
            }

            await SleepAsync(wakeAt - context.Now, cancel);
        }
    }

    private bool ShouldRunRound(RoundState state, bool isDue)
    {
        if (_suspendRequested)
        {
            return false;
        }

        var mustStartDrain = _drainRequested && !state.Draining;
        return isDue || mustStartDrain;
    }

    /// <returns>Null if the job goes on.</returns>
    private RunOutcome? OutcomeOf(RoundState state, bool timedOut)
    {
        if (RoundSchedule.IsFinished(state))
        {
            return state.Draining || _drainRequested ? RunOutcome.Drained : RunOutcome.Done;
        }

        if (_suspendRequested)
        {
            return RunOutcome.Suspended;
        }

        if (timedOut && !_drainRequested)
        {
            return RunOutcome.Done;
        }

        return null;
    }

    private async Task SleepAsync(long millis, CancellationToken cancel)
    {
        cancel.ThrowIfCancellationRequested();
        if (millis <= 0)
        {
            return;
        }

        var delay = TimeSpan.FromMilliseconds(Math.Min(millis, MaxSleep.TotalMilliseconds));
        await using var timer = _time.CreateTimer(_ => WakeUp(), state: null, delay, Timeout.InfiniteTimeSpan);
        await _wakeUps.Reader.ReadAsync(cancel);
    }

    private void WakeUp() => _wakeUps.Writer.TryWrite(true);

    private FailureException NoProgressFailure()
    {
        var heldStages = Progress().Stages.Where(stage => stage.HeldBy.Length > 0).Take(MaxStagesExplained);
        var lines = heldStages.Select(
            stage => $"\n- '{stage.Name}' is held at {EventTime.Describe(stage.OutputWatermark)} by {stage.HeldBy}.");
        return FailureException.Fatal(
            $"The job can make no progress: no source has more to give, and no timer is due.{string.Concat(lines)}");
    }

    /// <summary>The engine calls this from any of its threads.</summary>
    private void OnEvent(WorkerEvent workerEvent)
    {
        switch (workerEvent.EventCase)
        {
            case WorkerEvent.EventOneofCase.Progress:
                _tracker.OnTaskProgress(workerEvent.Progress);
                break;
            case WorkerEvent.EventOneofCase.HandOff:
                _handOffs.Deliver(workerEvent.HandOff);
                break;
            case WorkerEvent.EventOneofCase.Log:
                OnLogLine(workerEvent.Log);
                break;
        }
    }

    private void OnLogLine(LogLine line)
    {
        // A harness knows a transform by its id in a bundle descriptor. The user knows it by its id in the pipeline.
        if (_graph.Plan.Origins.TryGetValue(line.TransformId, out var origin))
        {
            line.TransformId = origin.TransformId;
        }

        _writeLog(line);
    }

    private void RemoveWorkFolder()
    {
        var folder = _request.WorkFolder;
        if (Directory.Exists(folder))
        {
            _cleanup.Run($"The job's work folder {folder}", () => Directory.Delete(folder, recursive: true));
        }
    }
}
