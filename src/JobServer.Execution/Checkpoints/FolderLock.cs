using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Storage;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution.Checkpoints;

/// <summary>Keeps two jobs from writing to one checkpoint folder. <see cref="CheckpointFolder"/> holds it while a job runs.</summary>
/// <remarks>
/// A local folder has a file lock, which the operating system releases if the process dies. Any other folder has a
/// lease, which needs neither an atomic rename nor clocks that agree:
/// <code>
/// 1. The holder keeps an empty file named lease-HOLDER-N in the folder, and replaces it with N + 1 every few seconds.
/// 2. A job that finds another's lease watches the folder for four of those intervals. If a new lease appears, the
///    holder is alive, and the job fails. Otherwise it deletes the old lease and writes its own.
/// 3. It then lists the folder again, in case another job did the same at the same time.
/// 4. A holder that was only paused may have lost its lease, so it checks before it writes a manifest or deletes a file.
/// </code>
/// The lease is renewed on a timer's thread. The lock keeps a check from listing the folder in the middle of a renewal.
/// </remarks>
internal sealed class FolderLock : IAsyncDisposable
{
    private const string LeasePrefix = "lease-";

    private static readonly TimeSpan RenewalInterval = TimeSpan.FromSeconds(3);
    private static readonly TimeSpan LeaseTimeout = 4 * RenewalInterval;
    private static readonly TimeSpan PollInterval = RenewalInterval / 3;

    private readonly IFileStore _store;
    private readonly ILogger _log;

    /// <summary>An empty local file, which is uploaded as each lease.</summary>
    private readonly string _emptyFile;
    private readonly string _ownLeasePrefix = $"{LeasePrefix}{Guid.NewGuid():N}-";
    private readonly Lock _lock = new();
    private FileStream? _fileLock;
    private ITimer? _renewalTimer;

    /// <summary>The name of this job's current lease. It is null for a local folder.</summary>
    private string? _lease;
    private long _renewals;
    private volatile bool _lastRenewalFailed;

    private FolderLock(IFileStore store, string workFolder, ILogger log)
    {
        _store = store;
        _emptyFile = Path.Combine(workFolder, "lease");
        _log = log;
    }

    /// <exception cref="FailureException">Another job has the folder.</exception>
    public static async Task<FolderLock> TakeAsync(
        IFileStore store,
        string workFolder,
        ILogger log,
        TimeProvider time,
        CancellationToken cancel)
    {
        var folderLock = new FolderLock(store, workFolder, log);
        try
        {
            if (Path.IsPathFullyQualified(store.Location))
            {
                folderLock.TakeFileLock();
            }
            else
            {
                await folderLock.TakeLeaseAsync(time, cancel);
            }

            return folderLock;
        }
        catch
        {
            await folderLock.DisposeAsync();
            throw;
        }
    }

    /// <exception cref="FailureException">Another job has taken the folder.</exception>
    public void ThrowIfLost()
    {
        lock (_lock)
        {
            // A file lock cannot be lost.
            if (_lease is not null)
            {
                ListWhileHeld();
            }
        }
    }

    /// <summary>
    /// Lists the folder, and checks in that same listing that this job still holds it. No file of a later holder can be
    /// in the result, so it is safe to delete files from it, however long that takes.
    /// </summary>
    /// <exception cref="FailureException">Another job has taken the folder.</exception>
    public List<string> ListWhileHeld()
    {
        lock (_lock)
        {
            var names = _store.List().Keys.ToList();
            if (_lease is not null && (!names.Contains(_lease) || names.Any(IsOtherJobsLease)))
            {
                throw InUseFailure();
            }

            return names;
        }
    }

    public async ValueTask DisposeAsync()
    {
        if (_renewalTimer is not null)
        {
            await _renewalTimer.DisposeAsync();
        }

        if (_fileLock is not null)
        {
            await _fileLock.DisposeAsync();
        }

        DeleteOwnLease();
    }

    /// <summary>The last two occur when the store is reached through an engine that is shutting down.</summary>
    private static bool IsStoreFailure(Exception e) =>
        e is IOException or UnauthorizedAccessException or FailureException or OperationCanceledException or ObjectDisposedException;

    private bool IsOtherJobsLease(string name) =>
        name.StartsWith(LeasePrefix, StringComparison.Ordinal) && !name.StartsWith(_ownLeasePrefix, StringComparison.Ordinal);

    private HashSet<string> ListOtherJobsLeases() => [.. _store.List().Keys.Where(IsOtherJobsLease)];

    private void TakeFileLock()
    {
        Directory.CreateDirectory(_store.Location);
        var path = Path.Combine(_store.Location, "lock");
        try
        {
            _fileLock = new FileStream(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
        }
        catch (IOException) when (File.Exists(path))
        {
            throw InUseFailure();
        }
    }

    private async Task TakeLeaseAsync(TimeProvider time, CancellationToken cancel)
    {
        var abandonedLeases = await WaitForOtherLeasesAsync(time, cancel);
        foreach (var lease in abandonedLeases)
        {
            _store.Delete(lease);
        }

        Directory.CreateDirectory(Path.GetDirectoryName(_emptyFile)!);
        File.WriteAllBytes(_emptyFile, []);
        WriteNextLease();
        ThrowIfLost();
        _renewalTimer = time.CreateTimer(_ => Renew(), state: null, RenewalInterval, RenewalInterval);
    }

    /// <summary>Waits until the leases of other jobs have been removed or have timed out.</summary>
    /// <returns>Those that timed out.</returns>
    private async Task<HashSet<string>> WaitForOtherLeasesAsync(TimeProvider time, CancellationToken cancel)
    {
        var leases = ListOtherJobsLeases();
        if (leases.Count > 0)
        {
            _log.Info(
                $"{_store.Location} is leased to another job. " +
                $"Waiting up to {LeaseTimeout.TotalSeconds:0} s to see whether that job is still alive.");
        }

        for (var waited = TimeSpan.Zero; leases.Count > 0 && waited < LeaseTimeout; waited += PollInterval)
        {
            await Task.Delay(PollInterval, time, cancel);
            var latest = ListOtherJobsLeases();
            var wasRenewed = !latest.IsSubsetOf(leases);
            if (wasRenewed)
            {
                throw InUseFailure();
            }

            leases = latest;
        }

        return leases;
    }

    /// <summary>
    /// A failure here does not fail the job, since the next renewal may succeed. If another job takes the folder in the
    /// meantime, the next checkpoint finds that out. Of several failures in a row, only the first is logged.
    /// </summary>
    private void Renew()
    {
        try
        {
            ThrowIfLost();
            WriteNextLease();
            _lastRenewalFailed = false;
        }
        catch (Exception e) when (IsStoreFailure(e))
        {
            if (!_lastRenewalFailed)
            {
                _log.Warn($"The lease on {_store.Location} could not be renewed: {e.Message}");
            }

            _lastRenewalFailed = true;
        }
    }

    /// <summary>The new lease is written before the old one is deleted, so that the folder is never without one.</summary>
    private void WriteNextLease()
    {
        lock (_lock)
        {
            var previous = _lease;
            _renewals++;
            var next = $"{_ownLeasePrefix}{_renewals}";
            _store.Upload(_emptyFile, next);
            _lease = next;
            if (previous is not null)
            {
                _store.Delete(previous);
            }
        }
    }

    private void DeleteOwnLease()
    {
        if (_lease is null)
        {
            return;
        }

        try
        {
            _store.Delete(_lease);
        }
        catch (Exception e) when (IsStoreFailure(e))
        {
            _log.Warn(
                $"The lease on {_store.Location} could not be removed, " +
                $"so the next job there waits {LeaseTimeout.TotalSeconds:0} s for it to run out: {e.Message}");
        }
    }

    private FailureException InUseFailure() => FailureException.Fatal(
        $"The checkpoint folder {_store.Location} is in use by another job. Stop that job, or give this one its own checkpoint_dir.");
}
