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

    private readonly Lock gate = new();
    private readonly JobServices services;
    private readonly Dictionary<string, Job> jobs = [];
    private readonly Dictionary<LiveJob, TaskCompletionSource> live = [];
    private readonly List<LiveJob> waiting = [];
    private readonly List<Job> finished = [];
    private readonly Dictionary<State, long> endings = [];
    private readonly ITimer trimmer;
    private long endedWhenIdle;
    private bool trimDue;
    private bool stopping;

    public JobRegistry(JobServices services)
    {
        this.services = services;
        trimmer = services.Time.CreateTimer(_ => Trim(Grace), null, Timeout.InfiniteTimeSpan, Timeout.InfiniteTimeSpan);
    }

    /// <summary>The server takes no more jobs.</summary>
    public bool IsStopping => Volatile.Read(ref stopping);

    /// <summary>Raised some seconds after a job has ended, if none is running by then.</summary>
    public event Action? Idle;

    private int HistorySize => services.Settings.Get(Flags.HistorySize);

    public Job? Find(string id)
    {
        lock (gate)
        {
            return jobs.GetValueOrDefault(id);
        }
    }

    /// <summary>The live jobs and the history, oldest first.</summary>
    public IReadOnlyList<Job> List()
    {
        lock (gate)
        {
            return [.. finished.TakeLast(HistorySize).Concat(live.Keys.Select(each => each.Job)).OrderBy(job => job.Summary.Submitted)];
        }
    }

    /// <summary>How many jobs run and wait just now, and how many have ended in each state since the server started.</summary>
    public (int Running, int Waiting, IReadOnlyDictionary<State, long> Ended) Counts()
    {
        lock (gate)
        {
            return (live.Count - waiting.Count, waiting.Count, new Dictionary<State, long>(endings));
        }
    }

    /// <summary>The staged files of the live job with this staging token.</summary>
    public JobArtifacts? ArtifactsOf(string token)
    {
        lock (gate)
        {
            return live.Keys.FirstOrDefault(job => job.Token == token)?.Artifacts;
        }
    }

    public void Restore(IEnumerable<Job> ended, IEnumerable<LiveJob> resumed)
    {
        lock (gate)
        {
            finished.AddRange(ended.OrderBy(job => job.Summary.Changed));
            finished.ForEach(job => jobs[job.Id] = job);
            resumed.ToList().ForEach(Enqueue);
        }

        Trim(Grace);
    }

    /// <exception cref="RpcException">The queue is full, or the server is stopping.</exception>
    public void CheckRoom()
    {
        lock (gate)
        {
            if (stopping)
            {
                throw new RpcException(new Status(StatusCode.Unavailable, "The job server is stopping."));
            }

            if (IsFull && waiting.Count >= services.Settings.Get(Flags.MaxWaitingJobs))
            {
                throw new RpcException(new Status(
                    StatusCode.ResourceExhausted,
                    $"{live.Count - waiting.Count} jobs are running ({Flags.MaxRunningJobs}) and {waiting.Count} are waiting ({Flags.MaxWaitingJobs}), which is this server's limit. Try again later."));
            }
        }
    }

    /// <summary>Runs a job, now or in its turn.</summary>
    /// <exception cref="RpcException">As <see cref="CheckRoom"/>.</exception>
    public LiveJob Submit(Submission submission, JobArtifacts artifacts, string token)
    {
        lock (gate)
        {
            CheckRoom();
            var job = new LiveJob(submission, artifacts, services) { Token = token };
            Enqueue(job);
            return job;
        }
    }

    /// <summary>Suspends the jobs that can resume, and fails the rest.</summary>
    /// <param name="hurry">Ends the wait for checkpoints early.</param>
    public async Task StopAsync(CancellationToken hurry)
    {
        List<LiveJob> all;
        lock (gate)
        {
            (stopping, all) = (true, [.. live.Keys]);
        }

        var ended = Task.WhenAll(all.Select(job => job.Finished));
        all.ForEach(job => job.Stop(now: false));
        await ended.WaitAsync(services.Settings.Get(Flags.ShutdownTimeout), services.Time, hurry).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        all.ForEach(job => job.Stop(now: true));
        await ended.WaitAsync(TimeSpan.FromSeconds(8), services.Time, CancellationToken.None).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        all.Where(job => !job.Finished.IsCompleted).ToList().ForEach(job => services.Logger.JobDidNotStop(job.Job.Id));
    }

    public void Dispose()
    {
        Trim(TimeSpan.Zero);
        trimmer.Dispose();
    }

    private bool IsFull => live.Count - waiting.Count >= services.Settings.Get(Flags.MaxRunningJobs);

    private void Enqueue(LiveJob job)
    {
        var turn = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        if (IsFull)
        {
            job.Say(Severity.Warn, $"The job waits for its turn: {live.Count - waiting.Count} are running ({Flags.MaxRunningJobs}), and {waiting.Count} wait ahead of it.");
            waiting.Add(job);
        }
        else
        {
            turn.SetResult();
        }

        (jobs[job.Job.Id], live[job]) = (job.Job, turn);

        // The job must not keep the request that started it alive.
        using (ExecutionContext.SuppressFlow())
        {
            _ = Task.Run(() => job.RunAsync(turn.Task, () => Release(job)));
        }
    }

    private void Release(LiveJob job)
    {
        lock (gate)
        {
            live.Remove(job);
            if (!waiting.Remove(job) && waiting is [var next, ..] && !stopping)
            {
                waiting.RemoveAt(0);
                live[next].SetResult();
            }

            if (job.Job.State.IsFinal())
            {
                endings[job.Job.State] = endings.GetValueOrDefault(job.Job.State) + 1;
                finished.Add(job.Job);
                TrimSoon();
            }
        }
    }

    private void TrimSoon()
    {
        if (!trimDue)
        {
            trimDue = true;
            trimmer.Change(TrimDelay, Timeout.InfiniteTimeSpan);
        }
    }

    // Runs on a timer, so that no job's ending waits for it.
    private void Trim(TimeSpan grace)
    {
        List<string> dropped;
        bool more;
        bool idle;
        lock (gate)
        {
            var before = services.Time.GetUtcNow() - grace;
            dropped = [.. finished.SkipLast(HistorySize).TakeWhile(job => job.Summary.Changed <= before).Select(job => job.Id)];
            finished.RemoveRange(0, dropped.Count);
            dropped.ForEach(id => jobs.Remove(id));
            (trimDue, more) = (false, finished.Count > HistorySize);
            idle = live.Count == 0 && endings.Values.Sum() > endedWhenIdle && !stopping;
            endedWhenIdle = idle ? endings.Values.Sum() : endedWhenIdle;
        }

        try
        {
            if (dropped.Count > 0)
            {
                services.History.Remove(dropped);
            }
        }
        catch (Exception error) when (error is SqliteException or InvalidOperationException)
        {
            services.Logger.HistoryNotTrimmed(error.Message);
        }

        if (idle)
        {
            Idle?.Invoke();
        }

        if (!services.History.Retry() || more)
        {
            lock (gate)
            {
                TrimSoon();
            }
        }
    }
}
