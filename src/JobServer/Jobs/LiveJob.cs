using Google.Protobuf.WellKnownTypes;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.History;
using JobServer.Hosting;
using JobServer.Model;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Security;
using Microsoft.Extensions.Logging;

namespace JobServer.Jobs;

/// <summary>What every job of a server shares.</summary>
internal sealed record JobServices(ServerSettings Settings, IJobBackend Backend, JobHistory History, DataFolder Data, TimeProvider Time, ILogger Logger);

/// <summary>Takes one job from Run to its end.</summary>
internal sealed class LiveJob : IJobContent, IDisposable
{
    private static readonly TimeSpan SaveInterval = TimeSpan.FromSeconds(5);

    private readonly Lock _gate = new();
    private readonly CancellationTokenSource _cancel = new();
    private readonly TaskCompletionSource _finished = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly Submission _submission;
    private readonly JobServices _services;
    private readonly Secrets _secrets;
    private readonly JobMessages _messages;
    private readonly JobRecorder _recorder;
    private volatile ICoordinator? _run;
    private volatile bool _draining;
    private bool _serverStopping;
    private bool _ending;

    /// <param name="earlier">The job as an earlier server left it, if it is being resumed.</param>
    public LiveJob(Submission submission, JobArtifacts artifacts, JobServices services, UnfinishedJob? earlier = null)
    {
        (_submission, _services, Artifacts) = (submission, services, artifacts);
        _secrets = new Secrets(submission.Pipeline, submission.Options.Sent, services.Settings.Get(Flags.Conf));
        _messages = new JobMessages(submission, _secrets, services);
        _messages.Log.Restore(earlier?.Entries ?? []);
        _draining = earlier?.Draining ?? false;

        var now = services.Time.GetUtcNow();
        Job = new Job(earlier?.Summary ?? new JobSummary(submission.Id, submission.Name, State.Starting, now, now), this);
        _recorder = new JobRecorder(this, submission.Resumable ? submission : null, services, _messages);
        Enter(State.Starting);
    }

    public Job Job { get; }

    public JobArtifacts Artifacts { get; }

    /// <summary>Proves that a client is this job's own. A resumed job has none.</summary>
    public string? Token { get; init; }

    public Task Finished => _finished.Task;

    public bool IsDraining => _draining;

    public Pipeline Pipeline() => _secrets.Pipeline;

    public Struct Options() => _secrets.Options;

    public JobProgress Progress() => _run?.Progress() ?? new();

    public MetricResults Metrics()
    {
        var metrics = _run?.Metrics() ?? new JobMetrics([], []);
        return _secrets.Hide(new MetricResults { Attempted = { metrics.Attempted }, Committed = { metrics.Committed } });
    }

    public MessageBuffer Log() => _messages.Log;

    public void Say(Severity severity, string text) => _messages.Say(severity, text);

    /// <summary>Brings the history up to date. It never throws.</summary>
    public Task SaveAsync() => _recorder.SaveAsync();

    public void Cancel()
    {
        lock (_gate)
        {
            if (!_ending && Job.State != State.Cancelling)
            {
                Enter(State.Cancelling);
                _ = SaveAsync();
                _ = _cancel.CancelAsync();
            }
        }
    }

    public void Drain()
    {
        lock (_gate)
        {
            if (!_ending && !_draining && Job.State != State.Cancelling)
            {
                _draining = true;
                Enter(State.Draining);
                _ = SaveAsync();
                _run?.Drain();
            }
        }
    }

    /// <summary>The server is stopping. A job that can resume gets to checkpoint, unless <paramref name="now"/>.</summary>
    public void Stop(bool now)
    {
        lock (_gate)
        {
            _serverStopping = true;
            if (_submission.Resumable && _run is not null && !now)
            {
                _run.Suspend();
            }
            else if (!_ending)
            {
                _ = _cancel.CancelAsync();
            }
        }
    }

    /// <summary>Waits for the job's turn, runs it, and records how it ended. It never throws.</summary>
    /// <param name="release">Gives up the job's place, just before its end is announced.</param>
    public async Task RunAsync(Task turn, Action release)
    {
        var (state, failure) = (State.Cancelled, (Failure?)null);
        await using (_services.Time.CreateTimer(_ => _recorder.Tick(), null, SaveInterval, SaveInterval))
        {
            try
            {
                await turn.WaitAsync(_cancel.Token);
                state = await Start().RunAsync(_cancel.Token) switch
                {
                    RunOutcome.Done => State.Done,
                    RunOutcome.Drained => State.Drained,
                    _ => State.Stopped,
                };
            }
            catch (Exception error)
            {
                (state, failure) = Judge(error);
            }
        }

        lock (_gate)
        {
            _ending = true;
            (state, failure) = state != State.Stopped ? (state, failure)
                : Job.State == State.Cancelling ? (State.Cancelled, null)
                : !_submission.Resumable ? (State.Failed, Interruptions.Stopped)
                : _services.Data.IsTemporary ? (State.Failed, Interruptions.Forgotten)
                : (State.Stopped, null);
        }

        // The history has the ending before any client does, so that a crash cannot take back a DONE.
        failure = failure is null ? null : _messages.Presentable(failure);
        var summary = Job.Summary with { State = state, Changed = _services.Time.GetUtcNow(), Error = failure };
        var last = _messages.End(summary);
        var saved = await _recorder.SaveEndAsync(summary, last);
        if (state.IsFinal())
        {
            Artifacts.Dispose();
        }

        Job.Summary = summary;
        release();
        _messages.Log.Close(last);
        if (saved)
        {
            Job.Archive(_services.History.Content(Job.Id));
        }

        Dispose();
        _finished.SetResult();
    }

    public void Dispose() => _cancel.Dispose();

    private ICoordinator Start()
    {
        _messages.SayOpening();
        var definition = _submission.Define(_services.Settings, Artifacts.Files, Path.Combine(_services.Data.Work, "jobs", _submission.Id));
        lock (_gate)
        {
            if (_cancel.IsCancellationRequested)
            {
                throw new OperationCanceledException();
            }

            _run = _services.Backend.CreateRun(_submission, definition, _messages.Add);
            Job.Summary = Job.Summary with { Started = Job.Summary.Started ?? _services.Time.GetUtcNow() };
            Enter(_draining ? State.Draining : State.Running);
            if (_draining)
            {
                _run.Drain();
            }

            return _run;
        }
    }

    private (State, Failure?) Judge(Exception error)
    {
        lock (_gate)
        {
            // Clients stop their loopback harness once they have asked to cancel, so a failure after that is no news.
            // Nor is one while the server stops: a signal to the process group ends harnesses too.
            if (Job.State == State.Cancelling || _serverStopping)
            {
                return (State.Stopped, null);
            }
        }

        if (error is FailureException known)
        {
            return (State.Failed, known.Failure);
        }

        _services.Logger.Unexpected(error, Job.Id);
        var message = error is IOException or UnauthorizedAccessException
            ? $"The server could not use its disk: {error.Message}"
            : $"The job failed through a fault in the job server: {error}";
        return (State.Failed, new Failure { Kind = Failure.Types.Kind.Runner, Message = message });
    }

    private void Enter(State state)
    {
        Job.Summary = Job.Summary with { State = state, Changed = _services.Time.GetUtcNow() };
        _messages.Announce(Job.Summary);
    }
}
