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

/// <summary>The coordinator: runs rounds until every watermark is at the end of time. A batch job usually takes one.</summary>
public sealed class Coordinator : ICoordinator
{
    private const int MaxStagesExplained = 20;

    private static readonly TimeSpan MaxSleep = TimeSpan.FromHours(1);

    private readonly ExecutionRequest _job;
    private readonly IEngine _engine;
    private readonly Action<LogLine> _log;
    private readonly TimeProvider _time;
    private readonly PlanGraph _graph;
    private readonly ProgressTracker _tracker;
    private readonly HandOffRouter _handOffs = new();
    private readonly Channel<bool> _wakeUps = System.Threading.Channels.Channel.CreateBounded<bool>(1);
    private volatile bool _drain;
    private volatile bool _suspend;

    public Coordinator(ExecutionRequest job, IEngine engine, Action<LogLine> log, TimeProvider time)
    {
        // A batch job that found its own last checkpoint would do nothing, which is not what submitting it again means.
        var streams = job.Spec.Plan.Unbounded || job.Streaming.RealTime;
        _job = streams ? job : job with { Streaming = job.Streaming with { CheckpointDir = null, Timeout = null } };
        (_engine, _log, _time) = (engine, log, time);
        _graph = new PlanGraph(job.Spec.Plan);
        _tracker = new ProgressTracker(_graph);
    }

    public async Task<RunOutcome> RunAsync(CancellationToken cancel)
    {
        var log = new JobLogger(LogSources.Coordinator, _log, _time);
        var cleanup = new Cleanup(log);
        IEngineJob? engine = null;
        try
        {
            engine = await _engine.OpenAsync(_job, OnEvent, cancel);
            return await RunOnAsync(engine, log, cleanup, cancel);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or InvalidDataException)
        {
            throw new FailureException(Failure.Types.Kind.Runner, $"The job's files could not be read or written: {e.Message}", e);
        }
        finally
        {
            if (engine is not null)
            {
                await cleanup.RunAsync("The temporary files of the job's tasks", engine.DisposeAsync);
            }

            if (Directory.Exists(_job.WorkFolder))
            {
                cleanup.Run($"The job's work folder {_job.WorkFolder}", () => Directory.Delete(_job.WorkFolder, recursive: true));
            }
        }
    }

    public void Drain()
    {
        _drain = true;
        _wakeUps.Writer.TryWrite(true);
    }

    public void Suspend()
    {
        _suspend = true;
        _wakeUps.Writer.TryWrite(true);
    }

    public JobProgress Progress() => _tracker.Progress();

    public JobMetrics Metrics() => _tracker.Metrics();

    private void OnEvent(WorkerEvent news)
    {
        if (news.Progress is { } progress)
        {
            _tracker.OnTaskProgress(progress);
        }
        else if (news.HandOff is { } notice)
        {
            _handOffs.Deliver(notice);
        }
        else if (news.Log is { } line)
        {
            line.TransformId = _graph.Plan.Origins.GetValueOrDefault(line.TransformId)?.TransformId ?? line.TransformId;
            _log(line);
        }
    }

    private async Task<RunOutcome> RunOnAsync(IEngineJob engine, ILogger log, Cleanup cleanup, CancellationToken cancel)
    {
        _tracker.EngineOpened(engine.Traits);
        engine.PublishMetrics(() => _tracker.Metrics().Committed);
        var views = new SideInputFiles(_job, engine);
        try
        {
            var job = new RoundContext(_job, _graph, engine, views, _tracker, _handOffs, log, _time);
            await using var folder = _job.Streaming.CheckpointDir is null ? null : await CheckpointFolder.OpenAsync(job, cleanup, cancel);
            var state = await ResumeAsync(job, folder, cancel);
            state ??= RoundSchedule.Initial(_graph, _job.Streaming.KeyGroups ?? engine.Traits.KeyGroups);
            return await RunRoundsAsync(job, state, new Committer(job, folder, cleanup, state), cancel);
        }
        finally
        {
            cleanup.Run("The local files of the job's side inputs", views.Dispose);
        }
    }

    private async Task<RoundState?> ResumeAsync(RoundContext job, CheckpointFolder? folder, CancellationToken cancel)
    {
        if (folder is null || await Scheduling.RunAsync(folder.Load) is not { } state)
        {
            return null;
        }

        _tracker.Resumed(state);
        await job.Views.RestoreAsync(state.Views.Values, cancel);
        var essential = _graph.Plan.Stages.Where(stage => stage.Kind != Stage.Types.Kind.Elements);
        if (essential.All(stage => state.Stages[stage.Id].OutputWatermark >= EventTime.Max))
        {
            job.Log.Warn(
                "The checkpoint is of a job that had run to its end, so there is nothing left to do. " +
                "To run it again, give an empty checkpoint_dir.");
        }

        return state;
    }

    private async Task<RunOutcome> RunRoundsAsync(RoundContext job, RoundState state, Committer committer, CancellationToken cancel)
    {
        var schedule = new RoundSchedule(job);
        var deadline = _job.Streaming.Timeout is { } timeout ? job.Now + (long)timeout.TotalMilliseconds : EventTime.Never;
        for (var due = EventTime.Min; ;)
        {
            List<TaskReport>? reports = null;
            if (!_suspend && (job.Now >= due || (_drain && !state.Draining)))
            {
                (state, reports) = await new Round(job, schedule.Begin(state, _drain)).RunAsync(cancel);
                state.Metrics.Add(_tracker.RoundEnded());
                due = schedule.NextDue(state);
            }

            var ending = EndingOf(state, timedOut: job.Now >= deadline);
            await committer.CommitAsync(state, reports, last: ending is not null, cancel);
            if (ending is not null)
            {
                return ending.Value;
            }

            if (due == EventTime.Never)
            {
                throw Stuck();
            }

            var wakeAt = Math.Min(due, committer.NextDue);
            if (!_drain)
            {
                wakeAt = Math.Min(wakeAt, deadline);
            }

            await SleepAsync(wakeAt - job.Now, cancel);
        }
    }

    /// <returns>Null if the job goes on.</returns>
    private RunOutcome? EndingOf(RoundState state, bool timedOut)
    {
        if (RoundSchedule.IsFinished(state))
        {
            return state.Draining || _drain ? RunOutcome.Drained : RunOutcome.Done;
        }

        if (_suspend)
        {
            return RunOutcome.Suspended;
        }

        return timedOut && !_drain ? RunOutcome.Done : null;
    }

    private async Task SleepAsync(long millis, CancellationToken cancel)
    {
        cancel.ThrowIfCancellationRequested();
        if (millis > 0)
        {
            await using var alarm = _time.CreateTimer(
                _ => _wakeUps.Writer.TryWrite(true),
                null,
                TimeSpan.FromMilliseconds(Math.Min(millis, MaxSleep.TotalMilliseconds)),
                Timeout.InfiniteTimeSpan);
            await _wakeUps.Reader.ReadAsync(cancel);
        }
    }

    private FailureException Stuck()
    {
        var waiting = Progress().Stages.Where(stage => stage.HeldBy.Length > 0).Take(MaxStagesExplained)
            .Select(stage => $"\n- '{stage.Name}' is held at {EventTime.Describe(stage.OutputWatermark)} by {stage.HeldBy}.");
        return FailureException.Fatal(
            $"The job can make no progress: no source has more to give, and no timer is due.{string.Concat(waiting)}");
    }
}
