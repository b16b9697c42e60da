using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Engine.Applications;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>
/// Sends one job's commits and its end to the workers that have it open. These cannot be Spark tasks, because each must reach the
/// very executor whose harnesses ran the job's bundles. Calls may overlap.
/// </summary>
internal sealed class WorkerControl(SparkApplication application, string jobKey, ILogger jobLog)
{
    // A worker whose heartbeats stop for this long is taken to be dead, and its answer is no longer waited for.
    private static readonly TimeSpan MaxSilenceDuringCommit = TimeSpan.FromSeconds(30);
    private static readonly TimeSpan MaxSilenceDuringEnd = TimeSpan.FromSeconds(8);

    private static readonly TimeSpan EndTimeout = TimeSpan.FromSeconds(45);

    // The attempts whose bundles wait to be finalized, by id.
    private readonly ConcurrentDictionary<string, WaitingAttempt> _waitingAttempts = [];

    public void NoteReports(long step, IEnumerable<PlacedReport> reports)
    {
        foreach (var placed in reports)
        {
            if (placed.Report.NeedsFinalization)
            {
                _waitingAttempts[placed.Report.Attempt] = new WaitingAttempt(placed.Worker, step);
            }
        }
    }

    /// <summary>Every worker gets the commit, but only those that have bundles to finalize are waited for.</summary>
    /// <exception cref="FailureException">A worker could not carry out the commit.</exception>
    public async Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        if (commit.Settlement is not null)
        {
            ForgetUncountedAttempts(commit.Settlement);
        }

        var finalizingWorkers = TakeWorkersOf(commit.Attempts);
        var requests = new List<Task<Outcome?>>();
        foreach (var worker in application.Workers.WorkersOf(jobKey))
        {
            var message = new CoordinatorMessage { Job = jobKey, Commit = commit };
            if (finalizingWorkers.Contains(worker))
            {
                requests.Add(application.Workers.RequestAsync(worker, message, MaxSilenceDuringCommit, cancel));
            }
            else
            {
                application.Workers.Send(worker, message);
            }
        }

        foreach (var outcome in await Task.WhenAll(requests))
        {
            if (outcome?.Failure is { } failure)
            {
                throw new FailureException(failure);
            }
        }
    }

    /// <summary>A worker answers once the job's harnesses have stopped, and after their last log line. This does not throw.</summary>
    public async Task EndAsync()
    {
        using var timeout = new CancellationTokenSource(EndTimeout, application.Time);
        var requests = new List<Task>();
        foreach (var worker in application.Workers.WorkersOf(jobKey))
        {
            requests.Add(EndOnAsync(worker, timeout.Token));
        }

        await Task.WhenAll(requests);
    }

    private void ForgetUncountedAttempts(Settlement settlement)
    {
        var counted = settlement.CountedAttempts.ToHashSet();
        foreach (var (attempt, waiting) in _waitingAttempts)
        {
            if (waiting.Step >= settlement.FirstStep && waiting.Step <= settlement.LastStep && !counted.Contains(attempt))
            {
                _waitingAttempts.TryRemove(attempt, out _);
            }
        }
    }

    private HashSet<string> TakeWorkersOf(IEnumerable<string> attempts)
    {
        var workers = new HashSet<string>();
        foreach (var attempt in attempts)
        {
            if (_waitingAttempts.TryRemove(attempt, out var waiting))
            {
                workers.Add(waiting.Worker);
            }
        }

        return workers;
    }

    private async Task EndOnAsync(string worker, CancellationToken timeout)
    {
        var message = new CoordinatorMessage { Job = jobKey, End = true };
        try
        {
            var outcome = await application.Workers.RequestAsync(worker, message, MaxSilenceDuringEnd, timeout);
            if (outcome?.Failure is { } failure)
            {
                jobLog.Warn($"Worker {worker} could not end the job cleanly: {failure.Message}");
            }
        }
        catch (OperationCanceledException)
        {
            jobLog.Warn($"Worker {worker} has not ended the job after {EndTimeout.TotalSeconds:0} s, and is no longer waited for.");
        }
    }

    private sealed record WaitingAttempt(string Worker, long Step);
}
