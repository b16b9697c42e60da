using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Worker;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Executor;

/// <summary>
/// Finds the <see cref="JobSession"/> for each task and for each message of the coordinator, and makes one for a job's first
/// task. Any thread may call it. Its lock is taken before that of a session, never after.
/// </summary>
internal sealed class JobSessionRegistry
{
    private const int MaxRememberedEnds = 1024;

    private readonly WorkerRuntime _runtime;
    private readonly ExecutorArtifacts _artifacts;
    private readonly ILogger _log;
    private readonly Lock _lock = new();
    private readonly Dictionary<string, JobSession> _sessions = [];

    // Spark may still start a task after its job has ended, and that must not open the job again.
    private readonly Queue<string> _recentlyEnded = new();
    private bool _stopping;

    public JobSessionRegistry(WorkerRuntime runtime, string scratchFolder, ILogger log)
    {
        _runtime = runtime;
        _artifacts = new ExecutorArtifacts(scratchFolder);
        _log = log;
        Coordinator = new CoordinatorLink(CountRunningTasks, message => _ = HandleAsync(message));
    }

    public CoordinatorLink Coordinator { get; }

    /// <exception cref="OperationCanceledException">The task was killed, or has outlived its job.</exception>
    public TaskReport RunTask(Assignment assignment, TaskConnection task)
    {
        var session = GetOrAdd(assignment.Job);
        try
        {
            return session.RunTask(assignment.Task, task);
        }
        finally
        {
            // A commit or the job's end often follows a task.
            Coordinator.NoteActivity();
        }
    }

    /// <summary>Ends every job, as the worker is stopping. It does not throw.</summary>
    public async Task EndAllAsync()
    {
        var endings = new List<Task>();
        lock (_lock)
        {
            _stopping = true;
            foreach (var session in _sessions.Values)
            {
                endings.Add(session.EndAsync());
            }
        }

        try
        {
            await Task.WhenAll(endings);
        }
        catch (Exception e)
        {
            _log.Warn($"A job did not end cleanly while the worker was stopping: {e}");
        }
    }

    private JobSession GetOrAdd(string jobKey)
    {
        lock (_lock)
        {
            if (_sessions.TryGetValue(jobKey, out var session))
            {
                return session;
            }

            if (_stopping || _recentlyEnded.Contains(jobKey))
            {
                throw new OperationCanceledException();
            }

            session = new JobSession(jobKey, _runtime, Coordinator, _artifacts);
            _sessions[jobKey] = session;
            return session;
        }
    }

    private Dictionary<string, int> CountRunningTasks()
    {
        lock (_lock)
        {
            return _sessions.ToDictionary(pair => pair.Key, pair => pair.Value.RunningTasks);
        }
    }

    private async Task HandleAsync(CoordinatorMessage message)
    {
        var outcome = new Outcome();
        try
        {
            await CommitOrEndAsync(message);
        }
        catch (Exception e)
        {
            outcome.Failure = WorkerFailures.From(e);
        }

        if (message.End)
        {
            Remove(message.Job);
        }

        if (message.Id != 0)
        {
            Coordinator.Send(new WorkerMessage { Job = message.Job, Id = message.Id, Outcome = outcome });
        }
        else if (outcome.Failure is not null)
        {
            var request = message.End ? "end" : "commit";
            _log.Warn($"A job's {request} failed, and the coordinator is not waiting for it: {outcome.Failure.Message}");
        }
    }

    private Task CommitOrEndAsync(CoordinatorMessage message)
    {
        JobSession? session;
        lock (_lock)
        {
            session = _sessions.GetValueOrDefault(message.Job);
        }

        if (session is null)
        {
            return Task.CompletedTask;
        }

        return message.End ? session.EndAsync() : session.CommitAsync(message.Commit);
    }

    private void Remove(string jobKey)
    {
        lock (_lock)
        {
            _sessions.Remove(jobKey);
            _recentlyEnded.Enqueue(jobKey);
            if (_recentlyEnded.Count > MaxRememberedEnds)
            {
                _recentlyEnded.Dequeue();
            }
        }
    }
}
