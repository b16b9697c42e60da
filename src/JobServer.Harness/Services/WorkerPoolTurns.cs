using JobServer.Model.Logging;

namespace JobServer.Harness.Services;

/// <summary>
/// Lets one job at a time start harnesses in an external worker pool. A pool runs all its boot programs in one folder, where each
/// writes its job's options and artifacts under fixed names. A turn lasts from the provision info until the SDK has read those files and
/// connected. Any thread may call it.
/// </summary>
internal sealed class WorkerPoolTurns
{
    /// <summary>A pool does not report a boot program that has died, so one job's failure must not hold up others for long.</summary>
    private static readonly TimeSpan MaxWait = TimeSpan.FromMinutes(2);

    private readonly Lock _lock = new();

    /// <summary>The harnesses that have a turn, each with the address of its pool.</summary>
    private readonly Dictionary<SdkHarness, string> _turns = [];

    public async Task WaitForTurnAsync(string pool, SdkHarness harness)
    {
        // Half of the harness's own deadline is left for it to start in.
        var halfOfDeadline = harness.Job.ConnectTimeout / 2;
        var timeout = halfOfDeadline < MaxWait ? halfOfDeadline : MaxWait;
        while (true)
        {
            var holder = TakeTurnOrFindHolder(pool, harness);
            if (holder is null)
            {
                return;
            }

            harness.RecordStartupStep(StartupStep.Queued);
            try
            {
                await holder.StartEnded.WaitAsync(timeout, harness.Job.Time, harness.Closed);
            }
            catch (TimeoutException)
            {
                EndOverdueTurn(pool, holder, harness);
            }
        }
    }

    /// <returns>Whether the harness had a turn.</returns>
    public bool EndTurn(SdkHarness harness)
    {
        lock (_lock)
        {
            return _turns.Remove(harness);
        }
    }

    private void EndOverdueTurn(string pool, SdkHarness holder, SdkHarness waiter)
    {
        // Of several waiters, only the first warns.
        if (!EndTurn(holder))
        {
            return;
        }

        var warning = $"Job {waiter.Job.Spec.JobId} is starting a harness in the worker pool at {pool}, although one of job "
            + $"{holder.Job.Spec.JobId} has not connected yet. If the pool runs both in one folder, they may get each other's "
            + "options and staged files. Give jobs that are slow to start a pool each.";
        holder.Job.Log.Warn(warning);
        waiter.Job.Log.Warn(warning);
    }

    /// <returns>Null if the harness may go on, and otherwise the harness of another job that has the turn.</returns>
    private SdkHarness? TakeTurnOrFindHolder(string pool, SdkHarness harness)
    {
        lock (_lock)
        {
            foreach (var (holder, holdersPool) in _turns)
            {
                if (holdersPool == pool && !ReferenceEquals(holder.Job, harness.Job) && !holder.StartEnded.IsCompleted)
                {
                    return holder;
                }
            }

            // The turn of a harness that has ended already would never be removed.
            if (harness.IsAlive)
            {
                _turns[harness] = pool;
            }

            return null;
        }
    }
}
