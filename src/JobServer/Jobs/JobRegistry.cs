using Grpc.Core;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Hosting;
using Microsoft.Data.Sqlite;

namespace JobServer.Jobs;

/// <summary>Every job that the server knows: those that wait for their turn, those that run, and those in the history.</summary>
internal sealed class JobRegistry : IDisposable
{
    /// <summary>However small the history, a job can be found by its id for this long after it ends: its client has yet to read its metrics.</summary>
    public static readonly TimeSpan Grace = TimeSpan.FromMinutes(1);

    private static readonly TimeSpan TrimDelay = TimeSpan.FromSeconds(5);

    private readonly Lock _gate = new();
    private readonly JobServices _services;
    private readonly Dictionary<string, Job> _jobs = [];
    private readonly Dictionary<LiveJob, TaskCompletionSource> _live = [];
    private readonly List<LiveJob> _waiting = [];
    private readonly List<Job> _finished = [];
    private readonly Dictionary<State, long> _endings = [];
    private readonly ITimer _trimmer;
    private long _endedWhenIdle;
    private bool _trimDue;
    private bool _stopping;

    public JobRegistry(JobServices services)
    {
        _services = services;
        _trimmer = services.Time.CreateTimer(_ => Trim(Grace), null, Timeout.InfiniteTimeSpan, Timeout.InfiniteTimeSpan);
    }

    /// <summary>The server takes no more jobs.</summary>
    public bool IsStopping => Volatile.Read(ref _stopping);

    /// <summary>Raised some seconds after a job has ended, if none is running by then.</summary>
    public event Action? Idle;

    private int HistorySize => _services.Settings.Get(Flags.HistorySize);

    public Job? Find(string id)
    {
        lock (_gate)
        {
            return _jobs.GetValueOrDefault(id);
        }
    }

    /// <summary>The live jobs and the history, oldest first.</summary>
    public IReadOnlyList<Job> List()
    {
        lock (_gate)
        {
            return [.. _finished.TakeLast(HistorySize).Concat(_live.Keys.Select(each => each.Job)).OrderBy(job => job.Summary.Submitted)];
        }
    }

    /// <summary>How many jobs run and wait just now, and how many have ended in each state since the server started.</summary>
    public (int Running, int Waiting, IReadOnlyDictionary<State, long> Ended) Counts()
    {
        lock (_gate)
        {
            return (_live.Count - _waiting.Count, _waiting.Count, new Dictionary<State, long>(_endings));
        }
    }

    /// <summary>The staged files of the live job with this staging token.</summary>
    public JobArtifacts? ArtifactsOf(string token)
    {
        lock (_gate)
        {
            return _live.Keys.FirstOrDefault(job => job.Token == token)?.Artifacts;
        }
    }

    public void Restore(IEnumerable<Job> ended, IEnumerable<LiveJob> resumed)
    {
        lock (_gate)
        {
            _finished.AddRange(ended.OrderBy(job => job.Summary.Changed));
            _finished.ForEach(job => _jobs[job.Id] = job);
            resumed.ToList().ForEach(Enqueue);
        }

        Trim(Grace);
    }

    /// <exception cref="RpcException">The queue is full, or the server is stopping.</exception>
    public void CheckRoom()
    {
        lock (_gate)
        {
            if (_stopping)
            {
                throw new RpcException(new Status(StatusCode.Unavailable, "The job server is stopping."));
            }

            if (IsFull && _waiting.Count >= _services.Settings.Get(Flags.MaxWaitingJobs))
            {
                throw new RpcException(new Status(
                    StatusCode.ResourceExhausted,
                    $"{_live.Count - _waiting.Count} jobs are running ({Flags.MaxRunningJobs}) and {_waiting.Count} are waiting ({Flags.MaxWaitingJobs}), which is this server's limit. Try again later."));
            }
        }
    }

    /// <summary>Runs a job, now or in its turn.</summary>
    /// <exception cref="RpcException">As <see cref="CheckRoom"/>.</exception>
    public LiveJob Submit(Submission submission, JobArtifacts artifacts, string token)
    {
        lock (_gate)
        {
            CheckRoom();
            var job = new LiveJob(submission, artifacts, _services) { Token = token };
            Enqueue(job);
            return job;
        }
    }

    /// <summary>Suspends the jobs that can resume, and fails the rest.</summary>
    /// <param name="hurry">Ends the wait for checkpoints early.</param>
    public async Task StopAsync(CancellationToken hurry)
    {
        List<LiveJob> all;
        lock (_gate)
        {
            (_stopping, all) = (true, [.. _live.Keys]);
        }

        var ended = Task.WhenAll(all.Select(job => job.Finished));
        all.ForEach(job => job.Stop(now: false));
        await ended.WaitAsync(_services.Settings.Get(Flags.ShutdownTimeout), _services.Time, hurry).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        all.ForEach(job => job.Stop(now: true));
        await ended.WaitAsync(TimeSpan.FromSeconds(8), _services.Time, CancellationToken.None).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        all.Where(job => !job.Finished.IsCompleted).ToList().ForEach(job => _services.Logger.JobDidNotStop(job.Job.Id));
    }

    public void Dispose()
    {
        Trim(TimeSpan.Zero);
        _trimmer.Dispose();
    }

    private bool IsFull => _live.Count - _waiting.Count >= _services.Settings.Get(Flags.MaxRunningJobs);

    private void Enqueue(LiveJob job)
    {
        var turn = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        if (IsFull)
        {
            job.Say(Severity.Warn, $"The job waits for its turn: {_live.Count - _waiting.Count} are running ({Flags.MaxRunningJobs}), and {_waiting.Count} wait ahead of it.");
            _waiting.Add(job);
        }
        else
        {
            turn.SetResult();
        }

        (_jobs[job.Job.Id], _live[job]) = (job.Job, turn);

        // The job must not keep the request that started it alive.
        using (ExecutionContext.SuppressFlow())
        {
            _ = Task.Run(() => job.RunAsync(turn.Task, () => Release(job)));
        }
    }

    private void Release(LiveJob job)
    {
        lock (_gate)
        {
            _live.Remove(job);
            if (!_waiting.Remove(job) && _waiting is [var next, ..] && !_stopping)
            {
                _waiting.RemoveAt(0);
                _live[next].SetResult();
            }

            if (job.Job.State.IsFinal())
            {
                _endings[job.Job.State] = _endings.GetValueOrDefault(job.Job.State) + 1;
                _finished.Add(job.Job);
                TrimSoon();
            }
        }
    }

    private void TrimSoon()
    {
        if (!_trimDue)
        {
            _trimDue = true;
            _trimmer.Change(TrimDelay, Timeout.InfiniteTimeSpan);
        }
    }

    // Runs on a timer, so that no job's ending waits for it.
    private void Trim(TimeSpan grace)
    {
        List<string> dropped;
        bool more;
        bool idle;
        lock (_gate)
        {
            var before = _services.Time.GetUtcNow() - grace;
            dropped = [.. _finished.SkipLast(HistorySize).TakeWhile(job => job.Summary.Changed <= before).Select(job => job.Id)];
            _finished.RemoveRange(0, dropped.Count);
            dropped.ForEach(id => _jobs.Remove(id));
            (_trimDue, more) = (false, _finished.Count > HistorySize);
            idle = _live.Count == 0 && _endings.Values.Sum() > _endedWhenIdle && !_stopping;
            _endedWhenIdle = idle ? _endings.Values.Sum() : _endedWhenIdle;
        }

        try
        {
            if (dropped.Count > 0)
            {
                _services.History.Remove(dropped);
            }
        }
        catch (Exception error) when (error is SqliteException or InvalidOperationException)
        {
            _services.Logger.HistoryNotTrimmed(error.Message);
        }

        if (idle)
        {
            Idle?.Invoke();
        }

        if (!_services.History.Retry() || more)
        {
            lock (_gate)
            {
                TrimSoon();
            }
        }
    }
}
