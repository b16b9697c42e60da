using JobServer.Execution;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Spark.Engine.Applications;
using JobServer.Spark.Engine.Jobs;

namespace JobServer.Spark.Engine;

/// <summary>
/// Runs jobs on Spark. One instance serves a whole server, and costs nothing until a job uses it. Jobs with the same
/// settings share an application, which stays warm for a while after the last of them.
/// </summary>
public sealed class SparkEngine(SparkSettings settings, TimeProvider time) : IEngine
{
    private readonly Lock gate = new();
    private readonly Callbacks callbacks = new(settings);
    private readonly List<Shared> applications = [];
    private readonly List<Task> stopping = [];
    private bool disposed;

    public async Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel)
    {
        var log = JobLogger.ForEvents(LogSources.SparkEngine, events, time);
        var submission = new SubmitArguments(settings, SparkJobOptions.Read(job.Spec.Options));
        var shared = Join(submission);
        try
        {
            // A warm application may have been killed since it was last asked.
            if (shared.Application.Started.IsCompletedSuccessfully && !await (await shared.Application.Started).IsRunningAsync().WaitAsync(cancel))
            {
                var dead = shared;
                shared = Join(submission);
                Leave(dead);
            }

            var started = shared.Application.Started;
            if (!started.IsCompleted)
            {
                log.Info($"Starting a Spark application on {submission.Master}.");
            }

            for (var seconds = 15; !started.IsCompleted; seconds = 60)
            {
                await ((Task)started).WaitAsync(TimeSpan.FromSeconds(seconds), time, cancel).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                cancel.ThrowIfCancellationRequested();
                if (!started.IsCompleted)
                {
                    log.Warn(shared.Application.Progress);
                }
            }

            return await SparkEngineJob.OpenAsync(await started, job, events, () => Leave(shared), cancel);
        }
        catch
        {
            Leave(shared);
            throw;
        }
    }

    public async ValueTask DisposeAsync()
    {
        Task stopped;
        lock (gate)
        {
            disposed = true;
            applications.ToList().ForEach(Stop);
            stopped = Task.WhenAll(stopping);
        }

        await stopped;
        callbacks.Dispose();
    }

    private Shared Join(SubmitArguments submission)
    {
        lock (gate)
        {
            if (disposed)
            {
                throw FailureException.Fatal("The server is stopping.");
            }

            var shared = applications.Find(each => each.Application.SubmitArguments.Key == submission.Key && each.Application.IsUsable);
            if (shared is null)
            {
                // An idle application may hold every core that the new one needs.
                applications.FindAll(each => each.Jobs == 0).ForEach(Stop);
                applications.Add(shared = new Shared(new DriverLauncher(submission, settings, callbacks, time)));
            }

            shared.Jobs++;
            shared.IdleTimer?.Dispose();
            return shared;
        }
    }

    private void Leave(Shared shared)
    {
        lock (gate)
        {
            if (--shared.Jobs > 0)
            {
                return;
            }

            var (master, leaving) = (shared.Application.SubmitArguments.Master, ++shared.TimesIdle);
            if (!shared.Application.Started.IsCompleted || !shared.Application.IsUsable || disposed
                || applications.Exists(other => other != shared && other.Application.SubmitArguments.Master == master))
            {
                Stop(shared);
                return;
            }

            shared.IdleTimer = time.CreateTimer(_ => StopIfIdle(shared, leaving), null, SparkSettings.ForTimer(settings.IdleTimeout), Timeout.InfiniteTimeSpan);
        }
    }

    private void StopIfIdle(Shared shared, int leaving)
    {
        lock (gate)
        {
            if (shared.Jobs == 0 && shared.TimesIdle == leaving)
            {
                Stop(shared);
            }
        }
    }

    private void Stop(Shared shared)
    {
        if (applications.Remove(shared))
        {
            shared.IdleTimer?.Dispose();
            stopping.RemoveAll(task => task.IsCompleted);
            stopping.Add(Task.Run(() => shared.Application.DisposeAsync().AsTask()));
        }
    }

    private sealed class Shared(DriverLauncher application)
    {
        public DriverLauncher Application => application;

        public int Jobs { get; set; }

        public int TimesIdle { get; set; }

        public ITimer? IdleTimer { get; set; }
    }
}
