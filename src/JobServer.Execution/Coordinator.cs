using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Execution.Tracking;
using JobServer.Execution.Updating;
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
/// The work is divided into five levels. This class opens the job on the engine and finds the state to start from. A
/// <see cref="RoundLoop"/> decides when a round runs, and a <see cref="Round"/> runs the stages in dependency order. A
/// <see cref="StageRun"/> works out what one stage has to do, and a <see cref="StepRunner"/> gives those tasks to the engine.
/// </remarks>
public sealed class Coordinator : ICoordinator
{
    private readonly ExecutionRequest _request;
    private readonly IEngine _engine;
    private readonly Action<LogLine> _writeLog;
    private readonly TimeProvider _time;
    private readonly ILogger _log;
    private readonly Cleanup _cleanup;
    private readonly PlanGraph _graph;
    private readonly ProgressTracker _tracker;
    private readonly HandOffRouter _handOffs = new();
    private readonly ConnectedEnvironments _connectedEnvironments = new();
    private readonly JobControl _control;
    private readonly StreamRetries _retries;
    private readonly StateRequests _requests;

    /// <summary>When the job's timeout ends it. It is null until the first round can start.</summary>
    private long? _deadline;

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
        _control = new JobControl(time);
        _retries = new StreamRetries(_request, _control, _tracker, _log);
        _requests = new StateRequests(_control);
    }

    public IRunningState RunningState => _requests;

    /// <summary>If so, a failure to start is the cluster's or the store's, and not due to the job's own settings.</summary>
    private bool HasRunBefore => _request.IsResumed || _deadline is not null;

    public async Task<RunOutcome> RunAsync(CancellationToken cancel)
    {
        try
        {
            return await RunOnEnginesAsync(cancel);
        }
        catch (EngineLostException e)
        {
            throw e.Failure;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or InvalidDataException)
        {
            throw new FailureException(Failure.Types.Kind.Runner, $"The job's files could not be read or written: {e.Message}", e);
        }
        finally
        {
            _requests.Close();
            RemoveWorkFolder();
        }
    }

    public void Drain() => _control.RequestDrain();

    public void Suspend() => _control.RequestSuspend();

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

        return request with { Streaming = request.Streaming with { CheckpointDir = null, Timeout = null }, Restore = new() };
    }

    /// <summary>Runs the job, and resumes it from its checkpoint each time that the engine is lost.</summary>
    private async Task<RunOutcome> RunOnEnginesAsync(CancellationToken cancel)
    {
        while (true)
        {
            try
            {
                return await OpenAndRunAsync(cancel);
            }
            catch (EngineLostException e) when (_request.Streaming.CheckpointDir is not null)
            {
                if (!_retries.HasRetriesLeft)
                {
                    _retries.LogGivingUp();
                    throw;
                }

                await _retries.BackOffAsync(e, "The job resumes from its checkpoint", cancel);
            }

            // The newest checkpoint is all that there is to save.
            if (_control.SuspendRequested)
            {
                return RunOutcome.Suspended;
            }
        }
    }

    private async Task<RunOutcome> OpenAndRunAsync(CancellationToken cancel)
    {
        IEngineJob? engine = null;
        try
        {
            engine = await _engine.OpenAsync(_request, OnEvent, cancel);
            return await RunOnEngineAsync(engine, cancel);
        }
        catch (FailureException e) when (HasRunBefore && engine is null)
        {
            // Whatever ended the driver or the server may have taken the cluster's master too.
            throw new EngineLostException(e);
        }
        finally
        {
            if (engine is not null)
            {
                await _cleanup.RunAsync("The temporary files of the job's tasks", engine.DisposeAsync);
            }
        }
    }

    private async Task<RunOutcome> RunOnEngineAsync(IEngineJob engine, CancellationToken cancel)
    {
        _tracker.EngineOpened(engine.Traits);
        engine.PublishMetrics(() => _tracker.Metrics().Committed);
        var sideInputs = new SideInputFiles(_request, engine);
        RoundLoop? loop = null;
        try
        {
            var context = new RoundContext(_request, _graph, engine, sideInputs, _tracker, _handOffs, _log, _time)
            {
                ConnectedEnvironments = _connectedEnvironments,
            };
            await StartingState.StopPredecessorAsync(context, cancel);
            await using var checkpoints = await CheckpointFolder.OpenIfConfiguredAsync(context, cancel);
            var state = await ResumeAsync(checkpoints, context, cancel);
            state ??= RoundSchedule.InitialState(_graph, context.Settings.KeyGroups ?? engine.Traits.KeyGroups);
            _tracker.StartsFrom(state);
            _deadline ??= DeadlineOf(context);
            await using var committer = new Committer(context, checkpoints, _cleanup, state);
            loop = new RoundLoop(context, state, committer, _control, _retries, _requests, _deadline.Value);
            return await loop.RunAsync(cancel);
        }
        catch (Exception e) when (HasRunBefore && loop is null && StreamRetries.MayPass(e))
        {
            // The store is failing, or the engine has been lost once more, while the job resumes.
            throw new EngineLostException(new FailureException(Failure.Types.Kind.Runner, e.Message, e));
        }
        finally
        {
            _cleanup.Run("The local files of the job's side inputs", sideInputs.Dispose);
        }
    }

    /// <returns>The state in the newest checkpoint or in a savepoint, or null if the job starts afresh.</returns>
    private async Task<RoundState?> ResumeAsync(CheckpointFolder? checkpoints, RoundContext context, CancellationToken cancel)
    {
        var state = await StartingState.LoadAsync(context, checkpoints, cancel);
        if (state is null)
        {
            return null;
        }

        if (_request.IsResumed)
        {
            // The job has saved state, so its harnesses have started before.
            foreach (var stage in _graph.Plan.Stages.Where(stage => stage.BundleDescriptor is not null))
            {
                _connectedEnvironments.Add(stage.BundleDescriptor.EnvironmentId);
            }
        }

        await context.SideInputs.RestoreAsync(state.Views.Values, context.Store, cancel);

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

    private static long DeadlineOf(RoundContext context)
    {
        if (context.Settings.Timeout is not { } timeout)
        {
            return EventTime.Never;
        }

        return context.Now + (long)timeout.TotalMilliseconds;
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
            case WorkerEvent.EventOneofCase.ConnectedEnvironment:
                _connectedEnvironments.Add(workerEvent.ConnectedEnvironment);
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
