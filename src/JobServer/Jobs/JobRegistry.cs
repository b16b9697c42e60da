using Grpc.Core;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Model.Logging;
using Microsoft.Data.Sqlite;

namespace JobServer.Jobs;

/// <summary>
/// Every job from Run onwards: those that wait for their turn, those that run, and those in the history. It decides when each runs,
/// and when each is forgotten. The APIs and the web UI use it, from any thread.
/// </summary>
/// <remarks>
/// <para>This is the order of all the locks around jobs. A thread that holds one may take only those to its right.</para>
/// <code>
/// JobRegistry  → MessageWriter → MessageBuffer
/// LiveJob      → MessageWriter → MessageBuffer
/// LiveJob      → HistoryWriter
/// JobHistory   → MessageWriter → MessageBuffer
/// JobHistory   → SqliteDatabase
/// PreparedJobs → ArtifactStore
/// </code>
/// <para>No two locks in the first column are ever held together. Every status call takes this class's, so it guards no slow work.</para>
/// </remarks>
internal sealed class JobRegistry : IDisposable
{
    /// <summary>However small the history, an ended job can be found by its id for this long, so its client can read metrics.</summary>
    private static readonly TimeSpan MinRetention = TimeSpan.FromMinutes(1);

    private static readonly TimeSpan HousekeepingDelay = TimeSpan.FromSeconds(5);

    /// <summary>How long a stopping server waits for jobs that it has cancelled.</summary>
    private static readonly TimeSpan CancelTimeout = TimeSpan.FromSeconds(8);

    private readonly Lock _lock = new();
    private readonly SharedServices _services;
    private readonly ITimer _housekeepingTimer;
    private readonly Dictionary<string, Job> _byId = [];

    // Each job that runs or waits, with the signal that its turn has come.
    private readonly Dictionary<LiveJob, TaskCompletionSource> _live = [];

    // Both are oldest first.
    private readonly List<LiveJob> _waiting = [];
    private readonly List<Job> _ended = [];

    private readonly Dictionary<State, long> _endedCounts = [];
    private bool _jobEndedSinceIdle;
    private bool _housekeepingScheduled;
    private bool _stopping;

    public JobRegistry(SharedServices services)
    {
        _services = services;
        _housekeepingTimer = services.Time.CreateTimer(
            _ => DoHousekeeping(MinRetention), null, Timeout.InfiniteTimeSpan, Timeout.InfiniteTimeSpan);
    }

    /// <summary>Raised some seconds after a job has ended, if no job is running by then.</summary>
    public event Action? Idle;

    /// <summary>Whether the server has begun to stop, and takes no more jobs.</summary>
    public bool IsStopping => Volatile.Read(ref _stopping);

    private int HistorySize => _services.Settings.Get(Flags.HistorySize);

    private int RunningCount => _live.Count - _waiting.Count;

    private bool IsAtRunningLimit => RunningCount >= _services.Settings.Get(Flags.MaxRunningJobs);

    public Job? Find(string id)
    {
        lock (_lock)
        {
            return _byId.GetValueOrDefault(id);
        }
    }

    /// <summary>The live jobs and the history, in the order in which they were submitted.</summary>
    public IReadOnlyList<Job> List()
    {
        lock (_lock)
        {
            var ended = _ended.TakeLast(HistorySize);
            var live = _live.Keys.Select(job => job.Job);
            return [.. ended.Concat(live).OrderBy(job => job.Summary.Submitted)];
        }
    }

    /// <summary>How many jobs are running and waiting, and how many have ended in each state since the server started.</summary>
    public (int Running, int Waiting, IReadOnlyDictionary<State, long> Ended) Counts()
    {
        lock (_lock)
        {
            return (RunningCount, _waiting.Count, new Dictionary<State, long>(_endedCounts));
        }
    }

    /// <summary>The staged files of the live job with this staging token, if there is one.</summary>
    public JobArtifacts? ArtifactsOf(string token)
    {
        lock (_lock)
        {
            return _live.Keys.FirstOrDefault(job => job.StagingToken == token)?.Artifacts;
        }
    }

    /// <summary>Takes the jobs that an earlier server left. Resumed jobs may wait for their turn, but are never refused.</summary>
    public void Restore(IEnumerable<Job> ended, IEnumerable<LiveJob> resumed)
    {
        lock (_lock)
        {
            foreach (var job in ended.OrderBy(job => job.Summary.Changed))
            {
                _ended.Add(job);
                _byId[job.Id] = job;
            }

            foreach (var job in resumed)
            {
                Enqueue(job);
            }
        }

        DoHousekeeping(MinRetention);
    }

    /// <param name="isUpdate">An update takes the place of the job that it replaces, so it needs no room.</param>
    /// <exception cref="RpcException">The queue is full, or the server is stopping.</exception>
    public void ThrowIfNoRoom(bool isUpdate)
    {
        lock (_lock)
        {
            if (_stopping)
            {
                throw new RpcException(new Status(StatusCode.Unavailable, "The job server is stopping."));
            }

            if (!isUpdate && IsAtRunningLimit && _waiting.Count >= _services.Settings.Get(Flags.MaxWaitingJobs))
            {
                var message = $"{RunningCount} jobs are running ({Flags.MaxRunningJobs}) and {_waiting.Count} are waiting "
                    + $"({Flags.MaxWaitingJobs}), which is this server's limit. Try again later.";
                throw new RpcException(new Status(StatusCode.ResourceExhausted, message));
            }
        }
    }

    /// <summary>Makes a live job of a prepared one, and runs it in the background: at once, or when its turn comes.</summary>
    /// <param name="claimed">From <see cref="PreparedJobs.ClaimAsync"/>.</param>
    /// <exception cref="RpcException">The queue is full, or the server is stopping.</exception>
    /// <exception cref="SubmissionRefusedException">Its checkpoint folder is in use, or it has no job to update.</exception>
    public LiveJob Start(PreparedJob claimed)
    {
        var claim = _services.Claims.Claim(claimed.Submission, List());
        LiveJob? job = null;
        try
        {
            job = new LiveJob(claimed.Submission, claimed.Artifacts!, claim, _services) { StagingToken = claimed.StagingToken };
            lock (_lock)
            {
                ThrowIfNoRoom(isUpdate: claim.Target is not null);
                Enqueue(job);
            }

            return job;
        }
        catch
        {
            claim.Dispose();
            job?.Dispose();
            throw;
        }
    }

    /// <summary>Suspends the jobs that can resume, and fails the rest.</summary>
    /// <param name="skipCheckpoints">Ends the wait for checkpoints early.</param>
    public async Task StopAsync(CancellationToken skipCheckpoints)
    {
        List<LiveJob> jobs;
        lock (_lock)
        {
            _stopping = true;
            jobs = [.. _live.Keys];
        }

        await StopJobsAsync(jobs, allowCheckpoint: true, _services.Settings.Get(Flags.ShutdownTimeout), skipCheckpoints);
        await StopJobsAsync(jobs, allowCheckpoint: false, CancelTimeout, CancellationToken.None);
        foreach (var job in jobs.Where(job => !job.Finished.IsCompleted))
        {
            _services.ServerLogger.JobDidNotStop(job.Job.Id);
        }
    }

    public void Dispose()
    {
        DoHousekeeping(minRetention: TimeSpan.Zero);
        _housekeepingTimer.Dispose();
    }

    /// <summary>Returns when the jobs have stopped, the time is up, or the wait is cancelled.</summary>
    private async Task StopJobsAsync(List<LiveJob> jobs, bool allowCheckpoint, TimeSpan timeout, CancellationToken cancel)
    {
        foreach (var job in jobs)
        {
            job.StopForShutdown(allowCheckpoint);
        }

        var allFinished = Task.WhenAll(jobs.Select(job => job.Finished));
        await allFinished.WaitAsync(timeout, _services.Time, cancel).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
    }

    /// <summary>The caller holds the lock.</summary>
    private void Enqueue(LiveJob job)
    {
        job.Announce();
        var turn = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        if (IsAtRunningLimit && job.UpdateTarget?.Running is null)
        {
            job.Logger.Warn(
                $"The job waits for its turn: {RunningCount} are running ({Flags.MaxRunningJobs}), "
                + $"and {_waiting.Count} wait ahead of it.");
            _waiting.Add(job);
        }
        else
        {
            turn.SetResult();
        }

        _byId[job.Job.Id] = job.Job;
        _live[job] = turn;

        // Otherwise the job's execution context would keep alive the request that started it.
        using (ExecutionContext.SuppressFlow())
        {
            _ = Task.Run(() => RunAsync(job, turn.Task));
        }
    }

    private async Task RunAsync(LiveJob job, Task turn)
    {
        await job.RunAsync(turn);

        // The job gives up its place before its streams end, so a client that then submits another job finds room for it.
        RemoveLive(job);
        job.PublishEnd();
    }

    private void RemoveLive(LiveJob job)
    {
        lock (_lock)
        {
            _live.Remove(job);
            _waiting.Remove(job);
            if (!IsAtRunningLimit && _waiting.Count > 0 && !_stopping)
            {
                var next = _waiting[0];
                _waiting.RemoveAt(0);
                _live[next].SetResult();
            }

            var state = job.Job.State;
            if (state.IsFinal())
            {
                _endedCounts[state] = _endedCounts.GetValueOrDefault(state) + 1;
                _ended.Add(job.Job);
                _jobEndedSinceIdle = true;
                ScheduleHousekeeping();
            }
        }
    }

    private void ScheduleHousekeeping()
    {
        lock (_lock)
        {
            if (!_housekeepingScheduled)
            {
                _housekeepingScheduled = true;
                _housekeepingTimer.Change(HousekeepingDelay, Timeout.InfiniteTimeSpan);
            }
        }
    }

    /// <summary>
    /// Trims the history to <c>--history-size</c>, raises <see cref="Idle"/>, and retries the writes to the history that failed.
    /// It runs on a timer, so that no job's end waits for it.
    /// </summary>
    private void DoHousekeeping(TimeSpan minRetention)
    {
        List<string> forgottenIds;
        bool moreToForget;
        bool becameIdle;
        lock (_lock)
        {
            _housekeepingScheduled = false;
            forgottenIds = ForgetOldJobs(minRetention);
            moreToForget = _ended.Count > HistorySize;
            becameIdle = _live.Count == 0 && _jobEndedSinceIdle && !_stopping;
            if (becameIdle)
            {
                _jobEndedSinceIdle = false;
            }
        }

        if (forgottenIds.Count > 0)
        {
            RemoveFromHistory(forgottenIds);
        }

        if (becameIdle)
        {
            Idle?.Invoke();
        }

        var allSaved = _services.History.RetryFailedWrites();
        if (!allSaved || moreToForget)
        {
            ScheduleHousekeeping();
        }
    }

    /// <summary>The caller holds the lock.</summary>
    private List<string> ForgetOldJobs(TimeSpan minRetention)
    {
        var cutoff = _services.Time.GetUtcNow() - minRetention;
        var surplus = _ended.SkipLast(HistorySize);
        var ids = surplus.TakeWhile(job => job.Summary.Changed <= cutoff).Select(job => job.Id).ToList();
        _ended.RemoveRange(0, ids.Count);
        foreach (var id in ids)
        {
            _byId.Remove(id);
        }

        return ids;
    }

    private void RemoveFromHistory(List<string> ids)
    {
        try
        {
            _services.History.Remove(ids);
        }
        catch (Exception e) when (e is SqliteException or InvalidOperationException)
        {
            _services.ServerLogger.HistoryNotTrimmed(e.Message);
        }
    }
}
