using Google.Protobuf.WellKnownTypes;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.History;
using JobServer.Hosting;
using JobServer.Model;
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

    private readonly Lock gate = new();
    private readonly CancellationTokenSource cancel = new();
    private readonly TaskCompletionSource finished = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly Submission submission;
    private readonly JobServices services;
    private readonly Secrets secrets;
    private readonly JobMessages messages;
    private readonly JobRecorder recorder;
    private volatile IJobRun? run;
    private volatile bool draining;
    private bool serverStopping;
    private bool ending;

    /// <param name="earlier">The job as an earlier server left it, if it is being resumed.</param>
    public LiveJob(Submission submission, JobArtifacts artifacts, JobServices services, UnfinishedJob? earlier = null)
    {
        (this.submission, this.services, Artifacts) = (submission, services, artifacts);
        secrets = new Secrets(submission.Pipeline, submission.Options.Sent, services.Settings.Get(Flags.Conf));
        messages = new JobMessages(submission, secrets, services);
        messages.Log.Restore(earlier?.Entries ?? []);
        draining = earlier?.Draining ?? false;

        var now = services.Time.GetUtcNow();
        Job = new Job(earlier?.Summary ?? new JobSummary(submission.Id, submission.Name, State.Starting, now, now), this);
        recorder = new JobRecorder(this, submission.Resumable ? submission : null, services, messages);
        Enter(State.Starting);
    }

    public Job Job { get; }

    public JobArtifacts Artifacts { get; }

    /// <summary>Proves that a client is this job's own. A resumed job has none.</summary>
    public string? Token { get; init; }

    public Task Finished => finished.Task;

    public bool IsDraining => draining;

    public Pipeline Pipeline() => secrets.Pipeline;

    public Struct Options() => secrets.Options;

    public JobProgress Progress() => run?.Progress() ?? new();

    public MetricResults Metrics() => run?.Metrics() ?? new();

    public JobLog Log() => messages.Log;

    public void Say(Severity severity, string text) => messages.Say(severity, text);

    /// <summary>Brings the history up to date. It never throws.</summary>
    public Task SaveAsync() => recorder.SaveAsync();

    public void Cancel()
    {
        lock (gate)
        {
            if (!ending && Job.State != State.Cancelling)
            {
                Enter(State.Cancelling);
                _ = SaveAsync();
                _ = cancel.CancelAsync();
            }
        }
    }

    public void Drain()
    {
        lock (gate)
        {
            if (!ending && !draining && Job.State != State.Cancelling)
            {
                draining = true;
                Enter(State.Draining);
                _ = SaveAsync();
                run?.Drain();
            }
        }
    }

    /// <summary>The server is stopping. A job that can resume gets to checkpoint, unless <paramref name="now"/>.</summary>
    public void Stop(bool now)
    {
        lock (gate)
        {
            serverStopping = true;
            if (submission.Resumable && run is not null && !now)
            {
                run.Suspend();
            }
            else if (!ending)
            {
                _ = cancel.CancelAsync();
            }
        }
    }

    /// <summary>Waits for the job's turn, runs it, and records how it ended. It never throws.</summary>
    /// <param name="release">Gives up the job's place, just before its end is announced.</param>
    public async Task RunAsync(Task turn, Action release)
    {
        var (state, failure) = (State.Cancelled, (Failure?)null);
        await using (services.Time.CreateTimer(_ => recorder.Tick(), null, SaveInterval, SaveInterval))
        {
            try
            {
                await turn.WaitAsync(cancel.Token);
                state = await Start().RunAsync(cancel.Token) switch
                {
                    JobEnding.Done => State.Done,
                    JobEnding.Drained => State.Drained,
                    _ => State.Stopped,
                };
            }
            catch (Exception error)
            {
                (state, failure) = Judge(error);
            }
        }

        lock (gate)
        {
            ending = true;
            (state, failure) = state != State.Stopped ? (state, failure)
                : Job.State == State.Cancelling ? (State.Cancelled, null)
                : !submission.Resumable ? (State.Failed, Interruptions.Stopped)
                : services.Data.IsTemporary ? (State.Failed, Interruptions.Forgotten)
                : (State.Stopped, null);
        }

        // The history has the ending before any client does, so that a crash cannot take back a DONE.
        failure = failure is null ? null : messages.Presentable(failure);
        var summary = Job.Summary with { State = state, Changed = services.Time.GetUtcNow(), Error = failure };
        var last = messages.End(summary);
        var saved = await recorder.SaveEndAsync(summary, last);
        if (state.IsFinal())
        {
            Artifacts.Dispose();
        }

        Job.Summary = summary;
        release();
        messages.Log.Close(last);
        if (saved)
        {
            Job.Archive(services.History.Content(Job.Id));
        }

        Dispose();
        finished.SetResult();
    }

    public void Dispose() => cancel.Dispose();

    private IJobRun Start()
    {
        messages.SayOpening();
        var definition = submission.Define(services.Settings, Artifacts.Files, Path.Combine(services.Data.Work, "jobs", submission.Id));
        lock (gate)
        {
            if (cancel.IsCancellationRequested)
            {
                throw new OperationCanceledException();
            }

            run = services.Backend.CreateRun(submission, definition, messages.Add);
            Job.Summary = Job.Summary with { Started = Job.Summary.Started ?? services.Time.GetUtcNow() };
            Enter(draining ? State.Draining : State.Running);
            if (draining)
            {
                run.Drain();
            }

            return run;
        }
    }

    private (State, Failure?) Judge(Exception error)
    {
        lock (gate)
        {
            // Clients stop their loopback harness once they have asked to cancel, so a failure after that is no news.
            // Nor is one while the server stops: a signal to the process group ends harnesses too.
            if (Job.State == State.Cancelling || serverStopping)
            {
                return (State.Stopped, null);
            }
        }

        if (error is FailureException known)
        {
            return (State.Failed, known.Failure);
        }

        services.Logger.Unexpected(error, Job.Id);
        var message = error is IOException or UnauthorizedAccessException
            ? $"The server could not use its disk: {error.Message}"
            : $"The job failed through a fault in the job server: {error}";
        return (State.Failed, new Failure { Kind = Failure.Types.Kind.Runner, Message = message });
    }

    private void Enter(State state)
    {
        Job.Summary = Job.Summary with { State = state, Changed = services.Time.GetUtcNow() };
        messages.Announce(Job.Summary);
    }
}
