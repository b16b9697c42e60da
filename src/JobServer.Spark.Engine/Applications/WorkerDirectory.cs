using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Model.Logging;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Messages;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Knows the workers of an application, sends messages to them, and hands theirs to the right job. It learns of a worker only from
/// its heartbeats, and of an executor that was killed only from its silence. Any thread may call it.
/// </summary>
internal sealed class WorkerDirectory(DriverConnection driver, TimeProvider time, ILogger log)
{
    private static readonly TimeSpan MaxSilence = TimeSpan.FromMinutes(5);
    private static readonly TimeSpan SilenceCheckInterval = TimeSpan.FromMilliseconds(500);

    private readonly ConcurrentDictionary<string, IWorkerMessageHandler> _handlersByJob = [];
    private readonly ConcurrentDictionary<string, Heartbeat> _lastHeartbeats = [];
    private readonly ConcurrentDictionary<long, PendingRequest> _pendingRequests = [];
    private long _lastRequestId;

    public void AddJob(string jobKey, IWorkerMessageHandler handler) => _handlersByJob[jobKey] = handler;

    public void RemoveJob(string jobKey) => _handlersByJob.TryRemove(jobKey, out _);

    /// <summary>The workers that had this job open at their last heartbeat.</summary>
    public List<string> WorkersOf(string jobKey) =>
        [.. _lastHeartbeats.Where(pair => pair.Value.OpenJobs.Contains(jobKey)).Select(pair => pair.Key)];

    /// <summary>Leaves a message at the driver, for the worker's next poll.</summary>
    public void Send(string worker, CoordinatorMessage message) => driver.Send(new PostCommand(worker, message.ToByteArray()));

    /// <summary>Sends a commit or an end, and waits for its outcome for as long as the worker's heartbeats keep coming.</summary>
    /// <returns>Null if the worker has gone, or has been silent for <paramref name="maxSilence"/>.</returns>
    public async Task<Outcome?> RequestAsync(string worker, CoordinatorMessage message, TimeSpan maxSilence, CancellationToken cancel)
    {
        var outcome = new TaskCompletionSource<Outcome?>(TaskCreationOptions.RunContinuationsAsynchronously);
        message.Id = Interlocked.Increment(ref _lastRequestId);
        _pendingRequests[message.Id] = new PendingRequest(worker, outcome);
        try
        {
            Send(worker, message);
            Task answered = outcome.Task;
            while (!answered.IsCompleted && IsResponsive(worker, maxSilence))
            {
                await answered.WaitAsync(SilenceCheckInterval, time, cancel).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                cancel.ThrowIfCancellationRequested();
            }

            if (!answered.IsCompleted)
            {
                log.Debug($"Worker {worker} has gone silent, so its answer is no longer waited for.");
                return null;
            }

            return await outcome.Task;
        }
        finally
        {
            _pendingRequests.TryRemove(message.Id, out _);
        }
    }

    public void OnBatch(string worker, WorkerMessageBatch batch)
    {
        _lastHeartbeats[worker] = new Heartbeat(time.GetTimestamp(), batch.Running.Keys);
        foreach (var (jobKey, runningTasks) in batch.Running)
        {
            if (!_handlersByJob.TryGetValue(jobKey, out var handler))
            {
                // Either a task outlived its job and opened it on this worker, or the worker missed the job's end.
                Send(worker, new CoordinatorMessage { Job = jobKey, End = true });
            }
            else if (runningTasks > 0)
            {
                handler.OnTasksRunning();
            }
        }

        foreach (var message in batch.Messages)
        {
            if (message.Outcome is null)
            {
                _handlersByJob.GetValueOrDefault(message.Job)?.OnMessage(worker, message);
            }
            else if (_pendingRequests.TryGetValue(message.Id, out var request))
            {
                request.Outcome.TrySetResult(message.Outcome);
            }
        }
    }

    public void Remove(string worker)
    {
        log.Debug($"Worker {worker} has stopped, or has been silent for long, and is forgotten.");
        _lastHeartbeats.TryRemove(worker, out _);
        driver.Send(new ForgetCommand(worker));
        foreach (var request in _pendingRequests.Values)
        {
            if (request.Worker == worker)
            {
                request.Outcome.TrySetResult(null);
            }
        }
    }

    /// <summary>This also removes a worker that is only idle. Its next heartbeat adds it again.</summary>
    public void RemoveSilent()
    {
        foreach (var (worker, heartbeat) in _lastHeartbeats)
        {
            if (time.GetElapsedTime(heartbeat.Timestamp) > MaxSilence)
            {
                Remove(worker);
            }
        }
    }

    private bool IsResponsive(string worker, TimeSpan maxSilence) =>
        driver.IsOpen && _lastHeartbeats.TryGetValue(worker, out var heartbeat) && time.GetElapsedTime(heartbeat.Timestamp) < maxSilence;

    private sealed record Heartbeat(long Timestamp, ICollection<string> OpenJobs);

    private sealed record PendingRequest(string Worker, TaskCompletionSource<Outcome?> Outcome);
}
