using Google.Protobuf;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Protocol.Jobs;

namespace JobServer.History;

/// <summary>Keeps the history of one live job up to date, writing only what is new. A job runs on when its history cannot be written.</summary>
/// <param name="resumable">What a restart needs to run the job again, if it can be.</param>
internal sealed class JobRecorder(IJobContent job, Submission? resumable, JobServices services, JobMessages messages)
{
    private const int TicksPerSnapshot = 6;

    private readonly Lock gate = new();
    private Task<bool> writes = Task.FromResult(true);
    private JobSummary? ending;
    private bool submissionSaved;
    private bool warned;
    private long savedEntries;
    private int ticks;

    public Task SaveAsync(JobSummary summary, bool draining) => Enqueue(summary, draining, snapshot: false, []);

    /// <summary>Saves new messages, and now and then the metrics, so that a crash loses little.</summary>
    public void Tick(JobSummary summary, bool draining)
    {
        var snapshot = ++ticks % TicksPerSnapshot == 0 && summary.Started is not null;
        if (writes.IsCompleted && (snapshot || job.Log().Last > savedEntries))
        {
            _ = Enqueue(summary, draining, snapshot, []);
        }
    }

    /// <returns>Whether the history now has all of the job. If not, it is tried again later.</returns>
    public async Task<bool> SaveEndAsync(JobSummary summary, bool draining, IReadOnlyList<JobLogEntry> last)
    {
        var write = Enqueue(summary, draining, snapshot: true, last);
        if (!await write)
        {
            services.History.RetryLater(summary.Id, () => Write(summary, draining, snapshot: true, last));
        }

        return await write;
    }

    private Task<bool> Enqueue(JobSummary summary, bool draining, bool snapshot, IReadOnlyList<JobLogEntry> last)
    {
        lock (gate)
        {
            if (ending is null)
            {
                ending = last.Count > 0 ? summary : null;
                writes = writes.ContinueWith(_ => Write(summary, draining, snapshot, last), CancellationToken.None, TaskContinuationOptions.None, TaskScheduler.Default);
            }

            return writes;
        }
    }

    private bool Write(JobSummary summary, bool draining, bool snapshot, IReadOnlyList<JobLogEntry> last)
    {
        try
        {
            var entries = job.Log().Read(savedEntries).Entries;
            var update = new JobUpdate(summary, [.. entries, .. last], job.Log().OldestMessage) { Draining = draining };
            if (!submissionSaved)
            {
                update.Parts[JobPart.Pipeline] = job.Pipeline().ToByteArray();
                update.Parts[JobPart.Options] = job.Options().ToByteArray();
                if (resumable is not null)
                {
                    update.Parts[JobPart.Request] = new PrepareJobRequest { Pipeline = resumable.Pipeline, PipelineOptions = resumable.Options.Sent }.ToByteArray();
                }
            }

            if (snapshot)
            {
                update.Parts[JobPart.Progress] = job.Progress().ToByteArray();
                update.Parts[JobPart.Metrics] = job.Metrics().ToByteArray();
            }

            services.History.Save(update);
            (submissionSaved, savedEntries) = (true, entries.Count > 0 ? entries[^1].Number : savedEntries);
            return true;
        }
        catch (Exception error)
        {
            if (!warned)
            {
                warned = true;
                services.Logger.HistoryNotWritten(summary.Id, error.Message);
                messages.Say(Severity.Warn, $"The server cannot write its history, so it may forget this job if it restarts: {error.Message}");
            }

            return false;
        }
    }
}
