using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Engine.Applications;
using Microsoft.Extensions.Logging;
using FailureKind = JobServer.Protocol.Failure.Types.Kind;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>
/// Runs the Spark jobs of one Beam job, and decides what each failed attempt means for them. Each is a collect: it brings buckets
/// to the coordinator, and Spark first runs whichever tasks those buckets still lack. Calls may overlap.
/// </summary>
internal sealed class BucketCollector(SparkApplication application, DriverNames names, string scratchFolder, ILogger jobLog)
{
    // The same as the default of spark.task.maxFailures.
    private const int MaxAttemptsWithoutSparkRetries = 4;
    private const int MaxRetryWarningsPerPeriod = 100;

    private static readonly TimeSpan WarningPeriod = TimeSpan.FromMinutes(10);
    private static readonly TimeSpan CancelTimeout = TimeSpan.FromSeconds(10);

    private readonly ConcurrentDictionary<long, RunningCollect> _runningByCall = [];
    private readonly ConcurrentDictionary<long, bool> _abandonedSteps = [];
    private readonly FailedAttempts _failedAttempts = new();
    private readonly ExecutorWaitWarner _waitWarner = new(application, jobLog);
    private readonly Lock _warningLock = new();
    private long _warningPeriodStart = application.Time.GetTimestamp();
    private int _retryWarnings;

    /// <param name="newStep">The step that this runs for the first time, or null if it reads output that has been made before.</param>
    /// <param name="consume">Takes each block, once the Spark job has succeeded.</param>
    /// <exception cref="FailureException">A task failed for good, or the driver has gone.</exception>
    public async Task CollectAsync(
        long? newStep, string name, ShuffleReads reads, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        for (var attempt = 1; ; attempt++)
        {
            try
            {
                await RunSparkJobAsync(new RunningCollect(newStep, name), reads, consume, cancel);
                return;
            }
            catch (SparkException e)
            {
                // Where Spark does not retry, one failed attempt should still not fail the job. Collecting again runs only the
                // tasks whose output is missing.
                var failure = _failedAttempts.Explain(name, e.Message);
                var shouldRetry = application.Shape.NeverRetries && failure.Kind != FailureKind.Fatal;
                if (!shouldRetry || attempt == MaxAttemptsWithoutSparkRetries)
                {
                    throw new FailureException(failure, e);
                }
            }
        }
    }

    /// <summary>Nothing waits for this step any more, so later failures of its tasks are ignored.</summary>
    public void Abandon(long step) => _abandonedSteps[step] = true;

    /// <summary>Takes a failure by the first of its two routes. See <see cref="FailedAttempts"/>.</summary>
    public void OnAttemptFailed(FailedAttempt attempt)
    {
        _failedAttempts.Add(attempt);
        if (_abandonedSteps.ContainsKey(attempt.Step))
        {
            return;
        }

        // If no collect is running this step for the first time, Spark is computing its lost output again, for any of them.
        var owner = _runningByCall.Values.FirstOrDefault(collect => collect.NewStep == attempt.Step);
        if (attempt.Failure.Kind != FailureKind.Fatal)
        {
            WarnOfRetry(attempt, owner);
        }
        else if (owner is not null)
        {
            owner.FatalFailure.TrySetResult(attempt.Failure);
        }
        else
        {
            foreach (var collect in _runningByCall.Values)
            {
                collect.FatalFailure.TrySetResult(attempt.Failure);
            }
        }
    }

    public void OnTasksRunning() => _waitWarner.NoteActivity();

    /// <summary>Warns if Spark has had a step of this job for some time, and runs none of its tasks.</summary>
    public void WarnIfWaitingForExecutors()
    {
        var waiting = _runningByCall.Values.FirstOrDefault(collect => collect.NewStep is not null);
        if (waiting is not null)
        {
            _waitWarner.WarnIfDue(waiting.Name);
        }
    }

    private void WarnOfRetry(FailedAttempt attempt, RunningCollect? owner)
    {
        if (!TryCountRetryWarning())
        {
            return;
        }

        var task = owner is null ? "a task that was being computed again" : $"task {attempt.Index} of '{owner.Name}'";
        jobLog.Warn($"An attempt at {task} failed, and is retried if it has attempts left: {attempt.Failure.Message}");
    }

    /// <summary>Thousands of tasks may fail at once, and a stream must still be able to warn months later.</summary>
    private bool TryCountRetryWarning()
    {
        lock (_warningLock)
        {
            if (application.Time.GetElapsedTime(_warningPeriodStart) >= WarningPeriod)
            {
                _warningPeriodStart = application.Time.GetTimestamp();
                _retryWarnings = 0;
            }

            _retryWarnings++;
            return _retryWarnings <= MaxRetryWarningsPerPeriod;
        }
    }

    private async Task RunSparkJobAsync(
        RunningCollect collect, ShuffleReads reads, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        cancel.ThrowIfCancellationRequested();
        if (_runningByCall.IsEmpty)
        {
            // The time in which the job asked nothing of Spark was no wait for executors.
            _waitWarner.NoteActivity();
        }

        var call = application.Driver.NewCall();
        using var buffer = new CollectBuffer(scratchFolder);
        _runningByCall[call] = collect;
        application.CollectBuffers[call] = buffer;
        var reply = application.Driver.CallAsync(new CollectCommand(names.LabelsFor(call, collect.Name), reads), call);
        try
        {
            var fatalFailure = collect.FatalFailure.Task;
            await Task.WhenAny(reply, fatalFailure).WaitAsync(cancel);
            if (fatalFailure.IsCompleted && !reply.IsCompletedSuccessfully)
            {
                throw new FailureException(await fatalFailure);
            }

            var result = (await reply).Read<CollectResult>();
            buffer.ReadBlocks(result, consume, cancel);
        }
        finally
        {
            _runningByCall.TryRemove(call, out _);
            application.CollectBuffers.TryRemove(call, out _);
            _waitWarner.NoteActivity();
            if (!reply.IsCompleted)
            {
                await CancelSparkJobAsync(call, reply);
            }
        }
    }

    /// <summary>Waits for the reply, after which Spark starts no more of the job's tasks, and their inputs can be released.</summary>
    private async Task CancelSparkJobAsync(long call, Task reply)
    {
        application.Driver.Send(new CancelCommand(call));
        await reply.WaitAsync(CancelTimeout).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
    }

    private sealed record RunningCollect(long? NewStep, string Name)
    {
        /// <summary>Completes if an attempt fails in a way that no retry can mend.</summary>
        public TaskCompletionSource<Failure> FatalFailure { get; } = new(TaskCreationOptions.RunContinuationsAsynchronously);
    }
}
