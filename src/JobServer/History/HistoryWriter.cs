using Google.Protobuf;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Model.Logging;
using JobServer.Protocol.Jobs;

namespace JobServer.History;

/// <summary>
/// Keeps the <see cref="JobHistory"/> of one <see cref="LiveJob"/> up to date, by writing only what is new. Any thread may ask for a
/// write. The writes run one after another on the thread pool, and a job runs on when they fail.
/// </summary>
internal sealed class HistoryWriter(LiveJob job, Submission submission, SharedServices services)
{
    // Messages are saved at every tick. Progress and metrics are larger, and are saved at every sixth.
    private const int TicksPerMetricsSave = 6;
    private static readonly TimeSpan TickInterval = TimeSpan.FromSeconds(5);

    private readonly Lock _lock = new();

    // The last write that was queued. Its result says whether it succeeded.
    private Task<bool> _lastWrite = Task.FromResult(true);
    private bool _endQueued;
    private int _ticks;

    // Only the writes change these, so they need no lock.
    private bool _submissionSaved;
    private long _lastSavedEntry;
    private bool _failureLogged;

    public Task SaveAsync() => QueueWrite(withMetrics: false);

    /// <summary>Saves the job as it goes, so that a crash loses little, until the returned timer is disposed.</summary>
    public ITimer StartPeriodicSaves() => services.Time.CreateTimer(_ => OnTick(), null, TickInterval, TickInterval);

    /// <summary>Makes the job's last write. Its end is passed in, because clients must not see it before it is saved.</summary>
    /// <returns>Whether the history has all of the job. If not, the write is tried again later.</returns>
    public async Task<bool> SaveEndAsync(JobSummary summary, IReadOnlyList<MessageEntry> closingEntries)
    {
        bool WriteEnd() => TryWrite(summary, withMetrics: true, closingEntries);

        Task<bool> write;
        lock (_lock)
        {
            _endQueued = true;
            write = _lastWrite.ContinueWith(_ => WriteEnd(), TaskScheduler.Default);
            _lastWrite = write;
        }

        var saved = await write;
        if (!saved)
        {
            services.History.RetryLater(summary.Id, WriteEnd);
        }

        return saved;
    }

    private void OnTick()
    {
        _ticks++;
        var withMetrics = _ticks % TicksPerMetricsSave == 0 && job.Job.Summary.Started is not null;
        var hasNewEntries = job.Messages.LastNumber > _lastSavedEntry;

        // A tick is skipped while a write is under way, so that writes do not pile up behind a slow disk.
        if (_lastWrite.IsCompleted && (withMetrics || hasNewEntries))
        {
            _ = QueueWrite(withMetrics);
        }
    }

    private Task<bool> QueueWrite(bool withMetrics)
    {
        lock (_lock)
        {
            // A write after the last one would put an older summary back.
            if (!_endQueued)
            {
                _lastWrite = _lastWrite.ContinueWith(_ => TryWrite(job.Job.Summary, withMetrics, []), TaskScheduler.Default);
            }

            return _lastWrite;
        }
    }

    private bool TryWrite(JobSummary summary, bool withMetrics, IReadOnlyList<MessageEntry> closingEntries)
    {
        try
        {
            Write(summary, withMetrics, closingEntries);
            return true;
        }
        catch (Exception e)
        {
            if (!_failureLogged)
            {
                _failureLogged = true;
                services.ServerLogger.HistoryNotWritten(summary.Id, e.Message);
                job.Logger.Warn($"The server cannot write its history, so it may forget this job if it restarts: {e.Message}");
            }

            return false;
        }
    }

    private void Write(JobSummary summary, bool withMetrics, IReadOnlyList<MessageEntry> closingEntries)
    {
        var newEntries = job.Messages.Read(after: _lastSavedEntry).Entries;
        var update = new HistoryUpdate(summary, [.. newEntries, .. closingEntries], job.Messages.OldestMessage)
        {
            Draining = job.IsDraining,
        };
        if (!_submissionSaved)
        {
            AddSubmission(update);
        }

        if (withMetrics)
        {
            update.Parts[StoredPart.Progress] = job.Progress().ToByteArray();
            update.Parts[StoredPart.Metrics] = job.Metrics().ToByteArray();
        }

        services.History.Save(update);
        _submissionSaved = true;
        if (newEntries.Count > 0)
        {
            _lastSavedEntry = newEntries[^1].Number;
        }
    }

    private void AddSubmission(HistoryUpdate update)
    {
        update.Parts[StoredPart.Pipeline] = job.MaskedPipeline.ToByteArray();
        update.Parts[StoredPart.Options] = job.MaskedOptions.ToByteArray();
        if (job.UpdateTarget is { } target)
        {
            update.Parts[StoredPart.UpdateTarget] = JobHistory.Encode(target);
        }

        if (submission.IsResumable)
        {
            var request = new PrepareJobRequest { Pipeline = submission.Pipeline, PipelineOptions = submission.Options.Sent };
            update.Parts[StoredPart.Request] = request.ToByteArray();
        }
    }
}
