using JobServer.Execution;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Spark.Engine.Applications;
using JobServer.Spark.Engine.Jobs;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace JobServer.Spark.Engine;

/// <summary>Runs a server's jobs on Spark. One instance serves all jobs, from any thread, and costs nothing until one uses it.</summary>
/// <remarks>
/// A job passes through three kinds of process:
/// <list type="number">
/// <item>
/// In the server, the <see cref="ApplicationPool"/> finds it a <see cref="SparkApplication"/>, or has a <see cref="DriverLauncher"/>
/// start one. A <see cref="SparkEngineJob"/> then sends the coordinator's steps over a <see cref="DriverConnection"/>.
/// </item>
/// <item>In the driver's JVM, Driver.java and Steps.java turn each step into a shuffle, and run it.</item>
/// <item>
/// On each executor, TaskAttempt.java hands each task to a worker process (JobServer.Spark.Executor), which runs the SDK's harnesses.
/// </item>
/// </list>
/// Reports come back in a bucket of the shuffle: see <see cref="ShuffleSteps"/>. Logs, progress and failures come back with the
/// workers' polls, through DriverMessageRouter.java and the <see cref="WorkerDirectory"/>.
/// </remarks>
/// <param name="log">For what concerns no single job, such as the start and the end of an application.</param>
public sealed class SparkEngine(SparkSettings settings, TimeProvider time, ILogger? log = null) : IEngine
{
    private static readonly TimeSpan FirstProgressDelay = TimeSpan.FromSeconds(15);
    private static readonly TimeSpan ProgressInterval = TimeSpan.FromMinutes(1);

    private readonly ApplicationPool _applications = new(settings, time, log ?? NullLogger.Instance);

    public async Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel)
    {
        var jobLog = JobLogger.ForEvents(LogSources.SparkEngine, events, time);
        var arguments = new SubmitArguments(settings, SparkJobOptions.Read(job.Spec.Options));
        var launcher = _applications.Acquire(arguments);
        try
        {
            if (await HasDiedAsync(launcher, cancel))
            {
                // The new one is acquired first, so that the catch below has exactly one to release even if that throws.
                var dead = launcher;
                launcher = _applications.Acquire(arguments);
                _applications.Release(dead);
            }

            var application = await WaitForStartAsync(launcher, jobLog, cancel);
            return await SparkEngineJob.OpenAsync(application, job, events, onDisposed: () => _applications.Release(launcher), cancel);
        }
        catch
        {
            _applications.Release(launcher);
            throw;
        }
    }

    public ValueTask DisposeAsync() => _applications.DisposeAsync();

    /// <summary>An application that was kept for reuse may have been killed since its last ping.</summary>
    private static async Task<bool> HasDiedAsync(DriverLauncher launcher, CancellationToken cancel)
    {
        if (!launcher.Started.IsCompletedSuccessfully)
        {
            return false;
        }

        var application = await launcher.Started;
        return !await application.CheckRunningAsync().WaitAsync(cancel);
    }

    /// <summary>A start can take minutes on a busy cluster, so the job's messages say from time to time what it waits for.</summary>
    private async Task<SparkApplication> WaitForStartAsync(DriverLauncher launcher, ILogger jobLog, CancellationToken cancel)
    {
        Task started = launcher.Started;
        if (!started.IsCompleted)
        {
            jobLog.Info($"Starting a Spark application on {launcher.Arguments.Master}.");
        }

        var delay = FirstProgressDelay;
        while (!started.IsCompleted)
        {
            await started.WaitAsync(delay, time, cancel).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            cancel.ThrowIfCancellationRequested();
            if (!started.IsCompleted)
            {
                jobLog.Warn(launcher.DescribeProgress());
            }

            delay = ProgressInterval;
        }

        return await launcher.Started;
    }
}
