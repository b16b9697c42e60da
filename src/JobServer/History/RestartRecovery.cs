using JobServer.Artifacts;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Model.Environments;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using Microsoft.Data.Sqlite;

namespace JobServer.History;

/// <summary>What the history holds of a job that had not ended when its server stopped. It exists only while a server starts.</summary>
internal sealed record EarlierRun(JobSummary Summary, bool Draining, IReadOnlyList<MessageEntry> Entries);

/// <summary>
/// Takes over the jobs of the last server that used this data folder. Those that had ended stay as they are, streaming jobs with
/// checkpoints resume, and the rest fail. The server runs it once, before it takes any request, so a job that resumes has
/// its checkpoint folder before any new job can ask for it.
/// </summary>
internal sealed class RestartRecovery(SharedServices services, Admission admission, ArtifactStore store)
{
    private readonly List<Job> _ended = [];
    private readonly List<LiveJob> _resumed = [];

    public void RecoverInto(JobRegistry registry)
    {
        foreach (var (summary, draining) in services.History.List())
        {
            if (summary.State.IsFinal())
            {
                _ended.Add(new Job(summary, services.History));
            }
            else
            {
                Recover(new EarlierRun(summary, draining, services.History.ReadMessages(summary.Id)));
            }
        }

        store.RemoveLeftovers();
        registry.Restore(_ended, _resumed);
    }

    private void Recover(EarlierRun earlier)
    {
        try
        {
            if (earlier.Summary.State == State.Cancelling)
            {
                End(earlier, State.Cancelled, failure: null);
            }
            else if (services.History.ReadRequest(earlier.Summary.Id) is { } request)
            {
                Resume(earlier, request);
            }
            else
            {
                End(earlier, State.Failed, ShutdownFailures.ServerCrashed);
            }
        }
        catch (Exception e) when (e is not SqliteException)
        {
            // Whatever is wrong with one job, it must not keep the server from starting.
            End(earlier, State.Failed, ShutdownFailures.CannotResume(e.Message));
        }
    }

    private void Resume(EarlierRun earlier, PrepareJobRequest request)
    {
        // Jobs are recovered oldest first. If the job to be updated has resumed, it had not handed over its state.
        var target = services.History.ReadUpdateTarget(earlier.Summary.Id);
        if (target is not null && _resumed.Exists(job => job.Job.Id == target.JobId))
        {
            if (target.StateFolder is not null)
            {
                Folders.TryDelete(target.StateFolder);
            }

            End(earlier, State.Failed, ShutdownFailures.UpdateInterrupted(target.JobId));
            return;
        }

        // The job is admitted afresh, so that it is held to this server's flags.
        var submission = admission.Admit(request.Pipeline, request.PipelineOptions, earlier.Summary.Name, earlier.Summary.Id);
        var claim = services.Claims.ClaimAgain(submission, target);
        try
        {
            _resumed.Add(new LiveJob(submission, HoldArtifacts(submission.Pipeline), claim, services, earlier));
        }
        catch
        {
            claim.Dispose();
            throw;
        }
    }

    /// <exception cref="FileNotFoundException">An artifact is missing, in which case none is held.</exception>
    private JobArtifacts HoldArtifacts(Pipeline pipeline)
    {
        var environments = pipeline.Components.Environments.Values.SelectMany(EnvironmentTree.Flatten);
        var hashes = new List<string>();
        foreach (var artifact in environments.SelectMany(environment => environment.Dependencies))
        {
            var sha256 = ArtifactNames.Source(artifact).Sha256;
            if (!File.Exists(store.PathOf(sha256)))
            {
                throw new FileNotFoundException(
                    $"Its artifact {ArtifactNames.Describe(artifact)} is no longer in {store.Folder}. "
                    + "Submit it again with the same checkpoint_dir.");
            }

            hashes.Add(sha256);
        }

        var artifacts = new JobArtifacts(store);
        foreach (var sha256 in hashes)
        {
            artifacts.Hold(sha256);
        }

        return artifacts;
    }

    private void End(EarlierRun earlier, State state, Failure? failure)
    {
        if (failure is not null && services.History.ReadUpdateTarget(earlier.Summary.Id) is { } target)
        {
            failure = target.WithAdvice(failure);
        }

        var summary = earlier.Summary with { State = state, Changed = services.Time.GetUtcNow(), Error = failure };
        var lastNumber = earlier.Entries.Count > 0 ? earlier.Entries[^1].Number : 0;
        services.History.Save(new HistoryUpdate(summary, MessageEntry.ClosingEntries(summary, lastNumber)));
        if (failure is not null)
        {
            services.ServerLogger.JobFailed(summary.Id, failure.Message);
        }

        _ended.Add(new Job(summary, services.History));
    }
}
