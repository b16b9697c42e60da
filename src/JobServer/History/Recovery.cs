using JobServer.Artifacts;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Model.Environments;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using Microsoft.Data.Sqlite;

namespace JobServer.History;

/// <summary>Takes over from the last server on this data folder: its finished jobs stay, and the rest resume or fail.</summary>
internal sealed class Recovery(JobServices services, Admission admission, ArtifactStore store)
{
    /// <returns>The jobs that have ended, and those to run again. Both are oldest first.</returns>
    public (List<Job> Finished, List<LiveJob> Resumed) Run()
    {
        var (finished, resumed) = (new List<Job>(), new List<LiveJob>());
        foreach (var (summary, draining) in services.History.List())
        {
            if (summary.State.IsFinal())
            {
                finished.Add(new Job(summary, services.History.Content(summary.Id)));
                continue;
            }

            var earlier = new UnfinishedJob(summary, draining, services.History.ReadLog(summary.Id));
            try
            {
                if (summary.State == State.Cancelling)
                {
                    finished.Add(End(earlier, State.Cancelled, null));
                }
                else if (services.History.Read(summary.Id, JobPart.Request, PrepareJobRequest.Parser) is { } request)
                {
                    resumed.Add(Resume(earlier, request));
                }
                else
                {
                    finished.Add(End(earlier, State.Failed, Interruptions.Crashed));
                }
            }
            catch (Exception error) when (error is not SqliteException)
            {
                // Whatever is wrong with one job, it must not keep the server from starting.
                finished.Add(End(earlier, State.Failed, Interruptions.CannotResume(error.Message)));
            }
        }

        store.Sweep();
        return (finished, resumed);
    }

    // The job is admitted afresh, so it is held to the flags that the server has now.
    private LiveJob Resume(UnfinishedJob earlier, PrepareJobRequest request)
    {
        var submission = admission.Admit(request.Pipeline, request.PipelineOptions, earlier.Summary.Name, earlier.Summary.Id);
        var files = submission.Pipeline.Components.Environments.Values.SelectMany(EnvironmentTree.Flatten).SelectMany(each => each.Dependencies).ToList();
        if (files.FirstOrDefault(file => !File.Exists(store.PathOf(StagedNames.Source(file).Sha256))) is { } missing)
        {
            throw new FileNotFoundException($"Its artifact {StagedNames.Describe(missing)} is no longer in {store.Folder}. Submit it again with the same checkpoint_dir.");
        }

        var artifacts = new JobArtifacts(store);
        files.ForEach(file => artifacts.Hold(StagedNames.Source(file).Sha256));
        var job = new LiveJob(submission, artifacts, services, earlier);
        job.Say(Severity.Info, "The job server has restarted, and is resuming this job.");
        return job;
    }

    private Job End(UnfinishedJob earlier, State state, Failure? failure)
    {
        var summary = earlier.Summary with { State = state, Changed = services.Time.GetUtcNow(), Error = failure };
        services.History.Save(new JobUpdate(summary, JobMessages.Ending(summary, earlier.Entries is [.., var last] ? last.Number : 0)));
        if (failure is not null)
        {
            services.Logger.JobFailed(summary.Id, failure.Message);
        }

        return new Job(summary, services.History.Content(summary.Id));
    }
}
