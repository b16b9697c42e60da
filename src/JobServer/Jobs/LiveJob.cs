using Google.Protobuf.WellKnownTypes;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Execution.Updating;
using JobServer.History;
using JobServer.Hosting;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Security;
using Microsoft.Extensions.Logging;

namespace JobServer.Jobs;

/// <summary>
/// The working side of a <see cref="Jobs.Job"/>, from Run to the job's end: its state machine, coordinator, messages and staged files.
/// <see cref="JobRegistry"/> calls <see cref="Announce"/>, <see cref="RunAsync"/> and <see cref="PublishEnd"/>, once each and in that
/// order. Any thread may call the rest.
/// <code>
/// STARTING → RUNNING → DONE or FAILED
/// RUNNING → UPDATED                               when an update has taken its state
/// STARTING or RUNNING → DRAINING → DRAINED        after Drain
/// any of those three → CANCELLING → CANCELLED     after Cancel
/// any of those three → STOPPED                    when the server stops, if the job can resume, and otherwise FAILED
/// </code>
/// </summary>
internal sealed class LiveJob : IDisposable
{
    private readonly Lock _lock = new();
    private readonly CancellationTokenSource _cancel = new();
    private readonly TaskCompletionSource _finished = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly Submission _submission;
    private readonly SharedServices _services;
    private readonly JobSecrets _secrets;
    private readonly MessageWriter _messages;
    private readonly HistoryWriter _history;
    private readonly StateClaim _claim;
    private readonly JobUpdate? _update;
    private readonly bool _isResumed;

    // These four are written under the lock. The volatile ones are also read without it.
    private volatile ICoordinator? _coordinator;
    private volatile bool _draining;
    private bool _serverStopping;
    private bool _endDecided;

    // RunAsync leaves these for PublishEnd.
    private List<MessageEntry> _closingEntries = [];
    private bool _endSaved;

    /// <summary>Searches the whole submission for secrets, which can be slow, so do not call it under a lock.</summary>
    /// <param name="earlier">What an earlier server recorded of the job, if it is being resumed.</param>
    public LiveJob(Submission submission, JobArtifacts artifacts, StateClaim claim, SharedServices services, EarlierRun? earlier = null)
    {
        _submission = submission;
        _services = services;
        _claim = claim;
        _update = claim.Target is { } target ? new JobUpdate(target, this, submission, services.Time) : null;
        Artifacts = artifacts;
        _secrets = new JobSecrets(submission.Pipeline, submission.Options.Sent, services.Settings.Get(Flags.Conf));
        _messages = new MessageWriter(submission, _secrets, services);
        _history = new HistoryWriter(this, submission, services);

        var now = services.Time.GetUtcNow();
        var summary = new JobSummary(submission.Id, submission.Name, State.Starting, Submitted: now, Changed: now);
        if (earlier is not null)
        {
            summary = earlier.Summary;
            _isResumed = true;
            _draining = earlier.Draining;
            _messages.Buffer.AddNumbered(earlier.Entries);
        }

        Job = new Job(summary, services.History, this);
    }

    public Job Job { get; }

    public JobArtifacts Artifacts { get; }

    /// <summary>Proves that a client is this job's own. A resumed job has none.</summary>
    public string? StagingToken { get; init; }

    /// <summary>Writes to the job's messages, for its user.</summary>
    public ILogger Logger => _messages.Logger;

    public MessageBuffer Messages => _messages.Buffer;

    public Task Finished => _finished.Task;

    public bool IsDraining => _draining;

    /// <summary>Null unless the job is an update.</summary>
    public UpdateTarget? UpdateTarget => _claim.Target;

    public IRunningState? RunningState => _submission.IsStream ? _coordinator?.RunningState : null;

    public Pipeline MaskedPipeline => _secrets.Pipeline;

    public Struct MaskedOptions => _secrets.Options;

    public JobProgress Progress() => _coordinator?.Progress() ?? new();

    public MetricResults Metrics()
    {
        var metrics = _coordinator?.Metrics() ?? new JobMetrics([], []);
        return _secrets.Hide(new MetricResults { Attempted = { metrics.Attempted }, Committed = { metrics.Committed } });
    }

    /// <summary>Brings the history up to date. It never throws.</summary>
    public Task SaveAsync() => _history.SaveAsync();

    /// <summary>Enters STARTING. It takes no lock, because no other thread can find the job yet.</summary>
    public void Announce()
    {
        EnterState(State.Starting);
        if (_isResumed)
        {
            Logger.Info("The job server has restarted, and is resuming this job.");
        }
    }

    /// <summary>Waits for the job's turn, runs it, and records how it ended. It never throws.</summary>
    public async Task RunAsync(Task turn)
    {
        var ending = await RunCoordinatorAsync(turn);
        var (state, failure) = DecideFinalState(ending);
        failure = _update?.Ended(failure) ?? failure;
        var shownFailure = failure is null ? null : _messages.MaskAndShorten(failure);
        var summary = Job.Summary with { State = state, Changed = _services.Time.GetUtcNow(), Error = shownFailure };

        // The history gets the end before any client does, so that a crash cannot take back a DONE.
        _closingEntries = _messages.End(summary);
        _endSaved = await _history.SaveEndAsync(summary, _closingEntries);
        _claim.Dispose();

        // A STOPPED job needs its files again when it resumes.
        if (state.IsFinal())
        {
            Artifacts.Dispose();
        }

        Job.Summary = summary;
    }

    /// <summary>Ends the job's message streams with its last state, and frees its memory if the history has all of it.</summary>
    public void PublishEnd()
    {
        Messages.Close(_closingEntries);
        if (_endSaved)
        {
            Job.SwitchToHistory();
        }

        Dispose();
        _finished.SetResult();
    }

    public void Cancel()
    {
        lock (_lock)
        {
            if (_endDecided || Job.State == State.Cancelling)
            {
                return;
            }

            EnterState(State.Cancelling);
            _ = SaveAsync();
            _ = _cancel.CancelAsync();
        }
    }

    public void Drain()
    {
        lock (_lock)
        {
            if (_endDecided || _draining || Job.State == State.Cancelling)
            {
                return;
            }

            _draining = true;
            EnterState(State.Draining);
            _ = SaveAsync();
            _coordinator?.Drain();
        }
    }

    /// <summary>Ends the job's run, because the server is stopping.</summary>
    /// <param name="allowCheckpoint">Lets a job that can resume finish its round and take a checkpoint first.</param>
    public void StopForShutdown(bool allowCheckpoint)
    {
        lock (_lock)
        {
            _serverStopping = true;
            if (allowCheckpoint && _submission.IsResumable && _coordinator is not null)
            {
                _coordinator.Suspend();
            }
            else if (!_endDecided)
            {
                _ = _cancel.CancelAsync();
            }
        }
    }

    public void Dispose() => _cancel.Dispose();

    /// <returns>STOPPED if the run was suspended or interrupted. <see cref="DecideFinalState"/> decides what that means.</returns>
    private async Task<Ending> RunCoordinatorAsync(Task turn)
    {
        await using var periodicSaves = _history.StartPeriodicSaves();
        try
        {
            await turn.WaitAsync(_cancel.Token);
            var coordinator = StartCoordinator();
            return await coordinator.RunAsync(_cancel.Token) switch
            {
                RunOutcome.Done => new Ending(State.Done),
                RunOutcome.Drained => new Ending(State.Drained),
                _ => new Ending(State.Stopped),
            };
        }
        catch (Exception e)
        {
            return EndingAfter(e);
        }
    }

    private ICoordinator StartCoordinator()
    {
        _messages.WriteOpeningMessages();
        var workFolder = Path.Combine(_services.Data.WorkFolder, "jobs", _submission.Id);
        var request = _submission.ToExecutionRequest(_services.Settings, Artifacts.Files, workFolder);
        var restore = request.Restore with { Predecessor = _update };
        request = request with { FolderIsLocked = _claim.HoldsFileLock, IsResumed = _isResumed, Restore = restore };
        lock (_lock)
        {
            _cancel.Token.ThrowIfCancellationRequested();
            var coordinator = _services.Coordinators.Create(_submission, request, _messages.Write);
            _coordinator = coordinator;
            Job.Summary = Job.Summary with { Started = Job.Summary.Started ?? _services.Time.GetUtcNow() };
            if (_draining)
            {
                EnterState(State.Draining);
                coordinator.Drain();
            }
            else
            {
                EnterState(State.Running);
            }

            return coordinator;
        }
    }

    private Ending EndingAfter(Exception error)
    {
        bool cancelling;
        bool serverStopping;
        lock (_lock)
        {
            cancelling = Job.State == State.Cancelling;
            serverStopping = _serverStopping;
        }

        // A job that was asked to stop is not FAILED by what goes wrong after that. A client stops its loopback harness as soon as
        // it has asked to cancel, and a signal to the server's process group ends the harnesses too.
        if (cancelling || serverStopping)
        {
            var wasToCheckpoint = !cancelling && _submission.IsResumable && _coordinator is not null;
            LogErrorWhileStopping(error, wasToCheckpoint);
            return new Ending(State.Stopped);
        }

        if (error is FailureException known)
        {
            return new Ending(State.Failed, known.Failure);
        }

        _services.ServerLogger.Unexpected(error, Job.Id);
        var message = error is IOException or UnauthorizedAccessException
            ? $"The server could not use its disk: {error.Message}"
            : $"The job failed through a fault in the job server: {error}";
        return new Ending(State.Failed, new Failure { Kind = Failure.Types.Kind.Runner, Message = message });
    }

    private void LogErrorWhileStopping(Exception error, bool wasToCheckpoint)
    {
        var wasCutShort = error is OperationCanceledException;
        if (wasToCheckpoint)
        {
            var reason = wasCutShort ? $"The server did not wait for it any longer ({Flags.ShutdownTimeout})." : error.Message;
            _services.ServerLogger.NoShutdownCheckpoint(Job.Id, _secrets.Hide(reason));
            Logger.Warn($"The job stopped without a last checkpoint, and will repeat the work since the one before. {reason}");
        }
        else if (!wasCutShort)
        {
            var reason = _secrets.Hide(error.Message);
            _services.ServerLogger.ErrorWhileStopping(Job.Id, reason);
        }
    }

    /// <summary>After this, Cancel and Drain have no effect.</summary>
    private Ending DecideFinalState(Ending ending)
    {
        lock (_lock)
        {
            _endDecided = true;
            if (ending.State != State.Stopped)
            {
                return ending;
            }

            if (RunningState is { IsHandedOver: true })
            {
                return new Ending(State.Updated);
            }

            if (Job.State == State.Cancelling)
            {
                return new Ending(State.Cancelled);
            }

            if (!_submission.IsResumable)
            {
                return new Ending(State.Failed, ShutdownFailures.ServerStopped);
            }

            if (_services.Data.IsTemporary)
            {
                return new Ending(State.Failed, ShutdownFailures.NoHistoryKept);
            }

            return ending;
        }
    }

    private void EnterState(State state)
    {
        Job.Summary = Job.Summary with { State = state, Changed = _services.Time.GetUtcNow() };
        _messages.WriteStateChange(Job.Summary);
    }

    private readonly record struct Ending(State State, Failure? Failure = null);
}
