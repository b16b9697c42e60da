using Google.Protobuf;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Model;
using JobServer.Protocol.Jobs;

namespace JobServer.History;

/// <summary>Keeps the history of one live job up to date, writing only what is new. A job runs on when its history cannot be written.</summary>
/// <param name="resumable">What a restart needs to run the job again, if it can be.</param>
internal sealed class JobRecorder(LiveJob job, Submission? resumable, JobServices services, JobMessages messages)
{
    private const int TicksPerSnapshot = 6;

    private readonly Lock _gate = new();
    private Task<bool> _writes = Task.FromResult(true);
    private bool _ended;
    private bool _submissionSaved;
    private bool _warned;
    private long _savedEntries;
    private int _ticks;

    public Task SaveAsync() => Enqueue(snapshot: false);

    /// <summary>Saves new messages, and now and then the metrics, so that a crash loses little.</summary>
    public void Tick()
    {
        var snapshot = ++_ticks % TicksPerSnapshot == 0 && job.Job.Summary.Started is not null;
        if (_writes.IsCompleted && (snapshot || job.Log().Last > _savedEntries))
        {
            _ = Enqueue(snapshot);
        }
    }

    /// <returns>Whether the history now has all of the job. If not, it is tried again later.</returns>
    public async Task<bool> SaveEndAsync(JobSummary summary, IReadOnlyList<MessageEntry> last)
    {
        var write = Enqueue(snapshot: true, summary, last);
        if (!await write)
        {
            services.History.RetryLater(summary.Id, () => Write(summary, snapshot: true, last));
        }

        return await write;
    }

    private Task<bool> Enqueue(bool snapshot, JobSummary? ending = null, IReadOnlyList<MessageEntry>? last = null)
    {
        lock (_gate)
        {
            if (!_ended)
            {
                _ended = ending is not null;
                _writes = _writes.ContinueWith(_ => Write(ending ?? job.Job.Summary, snapshot, last ?? []), TaskScheduler.Default);
            }

            return _writes;
        }
    }

    private bool Write(JobSummary summary, bool snapshot, IReadOnlyList<MessageEntry> last)
    {
        try
        {
            var entries = job.Log().Read(_savedEntries).Entries;
            var update = new JobUpdate(summary, [.. entries, .. last], job.Log().OldestMessage) { Draining = job.IsDraining };
            if (!_submissionSaved)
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
            (_submissionSaved, _savedEntries) = (true, entries.Count > 0 ? entries[^1].Number : _savedEntries);
            return true;
        }
        catch (Exception error)
        {
            if (!_warned)
            {
                _warned = true;
                services.Logger.HistoryNotWritten(summary.Id, error.Message);
                messages.Say(Severity.Warn, $"The server cannot write its history, so it may forget this job if it restarts: {error.Message}");
            }

            return false;
        }
    }
}
