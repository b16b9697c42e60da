using System.Globalization;
using System.Text;
using System.Text.RegularExpressions;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Shuffle;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Shows other jobs that the holder of a folder is alive, so that they are refused and do not take the folder from it. No result
/// depends on this: a holder that was wrongly taken for dead is fenced by the <see cref="FolderClaim"/>. The
/// <see cref="FolderLock"/> calls it, and renewals run on a timer's threads.
/// </summary>
/// <remarks>
/// The holder keeps an empty file named lease-JOB-EPOCH-N in the folder, and replaces it with N + 1 every few seconds. A job that
/// finds another's lease watches the folder for four of those intervals, and is refused if a new lease appears. That needs no
/// clocks that agree. A renewal shares no lock with any other call, so neither a slow listing nor a slow upload holds it up.
/// </remarks>
internal sealed partial class FolderLease(CoordinatorStore store, LocalCopies copies, string jobId, ILogger log, TimeProvider time)
    : IAsyncDisposable
{
    private const string Prefix = "lease-";

    /// <summary>A renewal that stalls does not hold up the next, but each holds a thread.</summary>
    private const int MaxRenewalsAtOnce = 3;

    private static readonly TimeSpan RenewalInterval = TimeSpan.FromSeconds(3);
    private static readonly TimeSpan LeaseTimeout = 4 * RenewalInterval;
    private static readonly TimeSpan PollInterval = RenewalInterval / 3;
    private static readonly Guid ThisProcess = Guid.NewGuid();

    /// <summary>It is the same when the job opens the folder again in this process, as it does after Spark's driver has died.</summary>
    private readonly string _ownPrefix = $"{Prefix}{KeyHash.Of(Encoding.UTF8.GetBytes($"{ThisProcess}/{jobId}")):x16}-";

    /// <summary>It is never disposed of, since it has no timer, and a renewal that has stalled may still use its token.</summary>
    private readonly CancellationTokenSource _ending = new();
    private ITimer? _renewalTimer;
    private long _epoch;

    // This guards the fields below it.
    private readonly Lock _lock = new();
    private readonly List<Task> _renewals = [];
    private long _lastStarted;

    /// <summary>The N of the newest lease that has been written, or 0 if there is none.</summary>
    private long _newestWritten;
    private bool _lastRenewalFailed;

    /// <summary>Waits until the leases of other jobs have been removed or have timed out.</summary>
    /// <returns>The files in the folder at that point.</returns>
    /// <exception cref="FailureException">The job that has the folder is alive.</exception>
    public async Task<List<string>> WaitForOthersAsync(CancellationToken cancel)
    {
        var names = await ListAsync(cancel);
        var leases = LeasesOfOtherJobs(names);
        if (leases.Count > 0)
        {
            log.Info(
                $"{store.Location} is leased to another job. " +
                $"Waiting up to {LeaseTimeout.TotalSeconds:0} s to see whether that job is still alive.");
        }

        for (var waited = TimeSpan.Zero; leases.Count > 0 && waited < LeaseTimeout; waited += PollInterval)
        {
            await Task.Delay(PollInterval, time, cancel);
            names = await ListAsync(cancel);
            var latest = LeasesOfOtherJobs(names);
            var wasRenewed = !latest.IsSubsetOf(leases);
            if (wasRenewed)
            {
                throw await store.CallOnceAsync(() => FolderClaim.InUseFailure(store.Location, copies, names), cancel);
            }

            leases = latest;
        }

        return names;
    }

    /// <summary>Writes the first lease, and renews it from then on.</summary>
    public async Task StartAsync(long epoch, CancellationToken cancel)
    {
        _epoch = epoch;
        _lastStarted = 1;
        await store.CallAsync(() => Write(1), cancel);
        _renewalTimer = time.CreateTimer(_ => StartRenewal(), state: null, RenewalInterval, RenewalInterval);
    }

    /// <summary>Whether this is a lease of an earlier holder, or one of this holder's that a newer one has replaced.</summary>
    public bool IsLeftOver(string name)
    {
        var match = NamePattern().Match(name);
        if (!match.Success)
        {
            return false;
        }

        if (EpochOf(match) != _epoch || !name.StartsWith(_ownPrefix, StringComparison.Ordinal))
        {
            return EpochOf(match) <= _epoch;
        }

        lock (_lock)
        {
            return long.Parse(match.Groups["number"].ValueSpan, CultureInfo.InvariantCulture) < _newestWritten;
        }
    }

    public async ValueTask DisposeAsync()
    {
        if (_renewalTimer is not null)
        {
            await _renewalTimer.DisposeAsync();
        }

        await Scheduling.CancelAsync(_ending);
        await Task.WhenAll(_renewals);
        if (_lastStarted == 0)
        {
            return;
        }

        // A renewal that failed may have written its lease all the same.
        List<string> leases = [.. new[] { _newestWritten, _lastStarted }.Where(number => number > 0).Distinct().Select(NameOf)];
        try
        {
            await store.CallAtEndAsync(() => store.Files.DeleteAll(leases));
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            log.Warn(
                $"The lease on {store.Location} could not be removed, " +
                $"so another job there first waits {LeaseTimeout.TotalSeconds:0} s for it to run out: {e.Message}");
        }
    }

    /// <summary>The leases of format 1 have no epoch.</summary>
    [GeneratedRegex("^lease-[0-9a-f]{16,32}(-(?<epoch>[0-9]{1,7}))?-(?<number>[0-9]{1,18})$")]
    private static partial Regex NamePattern();

    private static long EpochOf(Match lease) =>
        lease.Groups["epoch"].Success ? long.Parse(lease.Groups["epoch"].ValueSpan, CultureInfo.InvariantCulture) : 0;

    private string NameOf(long number) => string.Create(CultureInfo.InvariantCulture, $"{_ownPrefix}{_epoch}-{number}");

    private Task<List<string>> ListAsync(CancellationToken cancel) => store.CallAsync(() => store.Files.List().Keys.ToList(), cancel);

    /// <summary>A fenced job renews its lease until its next checkpoint. Its claim is gone, so that lease is ignored.</summary>
    private HashSet<string> LeasesOfOtherJobs(List<string> names)
    {
        var claimedEpochs = names.Select(FolderClaim.EpochOf).OfType<long>().ToHashSet();
        var newestEpoch = claimedEpochs.DefaultIfEmpty().Max();
        var leases = new HashSet<string>();
        foreach (var name in names)
        {
            var match = NamePattern().Match(name);
            if (!match.Success || name.StartsWith(_ownPrefix, StringComparison.Ordinal))
            {
                continue;
            }

            var epoch = EpochOf(match);
            if (epoch >= newestEpoch || claimedEpochs.Contains(epoch))
            {
                leases.Add(name);
            }
        }

        return leases;
    }

    private void StartRenewal()
    {
        lock (_lock)
        {
            _renewals.RemoveAll(renewal => renewal.IsCompleted);
            if (_renewals.Count < MaxRenewalsAtOnce)
            {
                _lastStarted++;
                _renewals.Add(RenewAsync(_lastStarted));
            }
        }
    }

    /// <summary>A failure does not fail the job, since the next renewal may succeed. Of several in a row, one is logged.</summary>
    private async Task RenewAsync(long number)
    {
        try
        {
            await store.CallAsync(() => Write(number), _ending.Token);
        }
        catch (OperationCanceledException)
        {
            // The job is ending.
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            lock (_lock)
            {
                if (!_lastRenewalFailed)
                {
                    log.Warn($"The lease on {store.Location} could not be renewed: {e.Message}");
                }

                _lastRenewalFailed = true;
            }
        }
    }

    /// <summary>The new lease is written before the old one is deleted, so that the folder is never without one.</summary>
    private void Write(long number)
    {
        copies.Upload([], NameOf(number));
        long replaced;
        lock (_lock)
        {
            // Renewals that overlap may end in any order.
            replaced = Math.Min(number, _newestWritten);
            _newestWritten = Math.Max(number, _newestWritten);
            _lastRenewalFailed = false;
        }

        if (replaced == 0)
        {
            return;
        }

        try
        {
            store.Files.Delete(NameOf(replaced));
        }
        catch (IOException)
        {
            // The lease has been renewed, and the next sweep of the folder finds the old one.
        }
    }
}
