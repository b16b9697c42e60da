using System.Collections.Concurrent;
using System.Diagnostics.CodeAnalysis;
using JobServer.Harness;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Stores;
using JobServer.Storage;
using JobServer.Worker;

namespace JobServer.Spark.Executor;

/// <summary>
/// What one job has on one executor, from its first task there until the coordinator ends it: its spec, its artifacts, and the
/// <see cref="TaskRunner"/> that owns its harnesses. Each task calls it on its own thread.
/// </summary>
[SuppressMessage("Design", "CA1001", Justification = "Neither field holds a handle or a timer, and late tasks still use them.")]
internal sealed class JobSession(string jobKey, WorkerRuntime runtime, CoordinatorLink coordinator, ExecutorArtifacts artifacts)
    : IArtifactSource
{
    private static readonly TimeSpan TaskStopTimeout = TimeSpan.FromSeconds(10);

    private readonly SemaphoreSlim _openLock = new(1);
    private readonly CancellationTokenSource _ending = new();
    private readonly TaskCompletionSource _tasksStopped = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly ConcurrentDictionary<string, string> _artifactPaths = [];
    private volatile OpenState? _open;

    // This guards the two fields below it, and changes to RunningTasks.
    private readonly Lock _lock = new();
    private Task _lastCommit = Task.CompletedTask;
    private Task? _closing;

    public int RunningTasks { get; private set; }

    public string? Find(string sha256) => _artifactPaths.GetValueOrDefault(sha256);

    /// <exception cref="OperationCanceledException">The task was killed, or the job is ending.</exception>
    public TaskReport RunTask(TaskSpec spec, TaskConnection task)
    {
        OnTaskStarted();
        try
        {
            using var killedOrEnding = CancellationTokenSource.CreateLinkedTokenSource(task.Killed, _ending.Token);
            var cancel = killedOrEnding.Token;
            var open = _open ?? Open(task, cancel);
            var store = new RetryingFileStore(StoreFor(open.Job, task, cancel), open.StoreRetries, cancel);
            var host = new SparkTaskHost(jobKey, task, store, hasInput: spec.Reads.Count > 0, cancel);
            return open.Runner.Run(spec, host, cancel);
        }
        finally
        {
            OnTaskEnded();
        }
    }

    /// <summary>Commits are carried out one at a time, in the order in which they came, even if one of them fails.</summary>
    public Task CommitAsync(Commit commit)
    {
        lock (_lock)
        {
            _lastCommit = _lastCommit.ContinueWith(_ => CommitNowAsync(commit), TaskScheduler.Default).Unwrap();
            return _lastCommit;
        }
    }

    /// <summary>Stops the job's tasks and harnesses. It may be called more than once.</summary>
    public Task EndAsync()
    {
        lock (_lock)
        {
            if (RunningTasks == 0)
            {
                _tasksStopped.TrySetResult();
            }

            _closing ??= Task.Run(CloseAsync);
            return _closing;
        }
    }

    private void OnTaskStarted()
    {
        lock (_lock)
        {
            if (_closing is not null)
            {
                throw new OperationCanceledException();
            }

            RunningTasks++;
        }
    }

    private void OnTaskEnded()
    {
        lock (_lock)
        {
            RunningTasks--;
            if (RunningTasks == 0 && _closing is not null)
            {
                _tasksStopped.TrySetResult();
            }
        }
    }

    /// <summary>Only a Spark task can read a broadcast, so the first task fetches what the job needs while the others wait.</summary>
    private OpenState Open(TaskConnection task, CancellationToken cancel)
    {
        _openLock.Wait(cancel);
        try
        {
            if (_open is not null)
            {
                return _open;
            }

            // The coordinator must know that this worker has the job before a harness starts, or it would not send the end here.
            coordinator.Flush(cancel);

            var job = FetchJob(task, cancel);
            foreach (var (sha256, broadcastName) in job.Artifacts)
            {
                // A task that was killed half way through may have fetched some of them.
                if (!_artifactPaths.ContainsKey(sha256))
                {
                    _artifactPaths[sha256] = artifacts.Hold(sha256, broadcastName, task, cancel);
                }
            }

            var runner = runtime.OpenJob(job.Spec, this, workerEvent => coordinator.SendEvent(jobKey, workerEvent));
            var log = JobLogger.ForEvents(LogSources.SparkEngine, line => coordinator.SendEvent(jobKey, line), TimeProvider.System);
            _open = new OpenState(job, runner, new StoreRetries(log, TimeProvider.System));
            return _open;
        }
        finally
        {
            _openLock.Release();
        }
    }

    private JobBroadcast FetchJob(TaskConnection task, CancellationToken cancel)
    {
        using var bytes = new MemoryStream();
        task.FetchBroadcast(BroadcastNames.OfJob(jobKey), bytes, cancel);
        return JobBroadcast.Parser.ParseFrom(bytes.GetBuffer(), 0, (int)bytes.Length);
    }

    private IFileStore StoreFor(JobBroadcast job, TaskConnection task, CancellationToken cancel) => job.StoreKind switch
    {
        StoreKind.Local => new LocalFileStore(job.Store, job.Durable),
        StoreKind.Hadoop => new RemoteFileStore(job.Store, request => task.RequestFile(request, cancel)),
        _ => new RemoteFileStore(job.Store, request => coordinator.RequestFile(jobKey, request, cancel)),
    };

    private Task CommitNowAsync(Commit commit)
    {
        if (_ending.IsCancellationRequested || _open is null)
        {
            return Task.CompletedTask;
        }

        return _open.Runner.CommitAsync(commit, _ending.Token);
    }

    private async Task CloseAsync()
    {
        await _ending.CancelAsync();

        // A task that does not stop in time is ended when its harness is. The failure of a commit has been reported already.
        var quiet = Task.WhenAll(_tasksStopped.Task, _lastCommit);
        await quiet.WaitAsync(TaskStopTimeout).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);

        // The lock is never released, so from here on no task can open the job.
        await _openLock.WaitAsync();
        try
        {
            if (_open is not null)
            {
                await _open.Runner.DisposeAsync();
            }
        }
        finally
        {
            foreach (var sha256 in _artifactPaths.Keys)
            {
                artifacts.Release(sha256);
            }
        }
    }

    private sealed record OpenState(JobBroadcast Job, TaskRunner Runner, StoreRetries StoreRetries);
}
