using JobServer.Model.Logging;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness.Services;

/// <summary>
/// Lets one job at a time start harnesses in a pool. A pool runs all its boot programs in one folder, where each writes its job's
/// options and artifacts under fixed names. A turn lasts from the provision info until the SDK has read those files and connected.
/// </summary>
internal sealed class PoolTurns
{
    /// <summary>A pool does not report a boot program that has died, so one job's failure must not hold up others for long.</summary>
    private static readonly TimeSpan MaxWait = TimeSpan.FromMinutes(2);

    private readonly Lock _lock = new();
    private readonly Dictionary<SdkHarness, string> _starting = [];

    public async Task TakeAsync(string pool, SdkHarness harness)
    {
        var patience = TimeSpan.FromTicks(Math.Min(MaxWait.Ticks, harness.Job.ConnectTimeout.Ticks / 2));
        while (TryTake(pool, harness) is { } other)
        {
            harness.Reached(StartupStep.Queued);
            try
            {
                await other.StartEnded.WaitAsync(patience, harness.Job.Time, harness.Closed);
            }
            catch (TimeoutException)
            {
                Overtake(pool, other, harness);
            }
        }
    }

    /// <summary>Does nothing if the harness has no turn.</summary>
    /// <returns>Whether it had one.</returns>
    public bool End(SdkHarness harness)
    {
        lock (_lock)
        {
            return _starting.Remove(harness);
        }
    }

    private void Overtake(string pool, SdkHarness slow, SdkHarness next)
    {
        if (End(slow))
        {
            var warning = $"Job {next.Job.Spec.JobId} is starting a harness in the worker pool at {pool}, although one of job "
                + $"{slow.Job.Spec.JobId} has not connected yet. If the pool runs both in one folder, they may get each other's "
                + "options and staged files. Give jobs that are slow to start a pool each.";
            slow.Job.Log.Warn(warning);
            next.Job.Log.Warn(warning);
        }
    }

    /// <returns>Null, or the harness of another job that has the turn.</returns>
    private SdkHarness? TryTake(string pool, SdkHarness harness)
    {
        lock (_lock)
        {
            foreach (var (other, itsPool) in _starting)
            {
                if (itsPool == pool && !ReferenceEquals(other.Job, harness.Job) && !other.StartEnded.IsCompleted)
                {
                    return other;
                }
            }

            // One that has ended would never be removed.
            if (harness.IsAlive)
            {
                _starting[harness] = pool;
            }

            return null;
        }
    }
}
