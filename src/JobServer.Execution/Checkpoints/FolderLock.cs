using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Storage;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Keeps two jobs from writing one checkpoint folder. A local folder has a file lock, which dies with its process. Any other has a lease:
/// a file that its holder renews under a new name, and that a newcomer removes after watching it stay the same.
/// </summary>
internal sealed class FolderLock : IAsyncDisposable
{
    private const string LeasePrefix = "lease-";

    private static readonly TimeSpan Renewal = TimeSpan.FromSeconds(3);
    private static readonly TimeSpan Abandoned = 4 * Renewal;

    private readonly IFileStore _store;
    private readonly string _emptyFile;
    private readonly string _ownPrefix = $"{LeasePrefix}{Guid.NewGuid():N}-";
    private readonly Lock _lock = new();
    private FileStream? _fileLock;
    private ITimer? _renewer;
    private string? _lease;
    private long _renewals;

    private FolderLock(IFileStore store, string emptyFile) => (_store, _emptyFile) = (store, emptyFile);

    /// <exception cref="FailureException">Another job has the folder.</exception>
    public static async Task<FolderLock> TakeAsync(
        IFileStore store,
        string workFolder,
        ILogger log,
        TimeProvider time,
        CancellationToken cancel)
    {
        var taken = new FolderLock(store, Path.Combine(workFolder, "lease"));
        try
        {
            if (Path.IsPathFullyQualified(store.Location))
            {
                taken.LockLocally();
            }
            else
            {
                await taken.LeaseAsync(log, time, cancel);
            }

            return taken;
        }
        catch
        {
            await taken.DisposeAsync();
            throw;
        }
    }

    /// <summary>Call before a manifest is written: a holder that was paused may have been taken for dead.</summary>
    /// <exception cref="FailureException">Another job has the folder.</exception>
    public void Check()
    {
        lock (_lock)
        {
            if (_lease is not null)
            {
                ListWhileHeld();
            }
        }
    }

    /// <summary>
    /// The folder's files, from a listing that shows this job still to hold it. No later holder's file is among them,
    /// so it is safe to remove old ones however long that takes.
    /// </summary>
    /// <exception cref="FailureException">Another job has the folder.</exception>
    public List<string> ListWhileHeld()
    {
        lock (_lock)
        {
            var names = _store.List().Keys.ToList();
            if (_lease is not null && (!names.Contains(_lease) || names.Any(IsForeign)))
            {
                throw InUse();
            }

            return names;
        }
    }

    public async ValueTask DisposeAsync()
    {
        await (_renewer?.DisposeAsync() ?? ValueTask.CompletedTask);
        await (_fileLock?.DisposeAsync() ?? ValueTask.CompletedTask);
        Quietly(() =>
        {
            if (_lease is not null)
            {
                _store.Delete(_lease);
            }
        });
    }

    private static bool IsLease(string name) => name.StartsWith(LeasePrefix, StringComparison.Ordinal);

    private static void Quietly(Action storeCall)
    {
        try
        {
            storeCall();
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or FailureException
            or OperationCanceledException or ObjectDisposedException)
        {
            // A lease that could not be renewed or removed runs out by itself, and Check notices if the folder was taken.
        }
    }

    private bool IsForeign(string name) => IsLease(name) && !name.StartsWith(_ownPrefix, StringComparison.Ordinal);

    private void LockLocally()
    {
        Directory.CreateDirectory(_store.Location);
        var path = Path.Combine(_store.Location, "lock");
        try
        {
            _fileLock = new FileStream(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
        }
        catch (IOException) when (File.Exists(path))
        {
            throw InUse();
        }
    }

    private async Task LeaseAsync(ILogger log, TimeProvider time, CancellationToken cancel)
    {
        var seen = _store.List().Keys.Where(IsForeign).ToHashSet();
        if (seen.Count > 0)
        {
            log.Info(
                $"{_store.Location} is leased to another job. " +
                $"Waiting up to {Abandoned.TotalSeconds:0} s to see whether that job is still alive.");
        }

        for (var waited = TimeSpan.Zero; seen.Count > 0 && waited < Abandoned; waited += Renewal / 3)
        {
            await Task.Delay(Renewal / 3, time, cancel);
            var now = _store.List().Keys.Where(IsForeign).ToHashSet();
            if (!now.IsSubsetOf(seen))
            {
                throw InUse();
            }

            seen = now;
        }

        seen.ToList().ForEach(_store.Delete);
        Directory.CreateDirectory(Path.GetDirectoryName(_emptyFile)!);
        File.WriteAllBytes(_emptyFile, []);
        Renew();
        Check();
        _renewer = time.CreateTimer(
            _ => Quietly(() =>
            {
                Check();
                Renew();
            }),
            null,
            Renewal,
            Renewal);
    }

    private void Renew()
    {
        lock (_lock)
        {
            var (old, next) = (_lease, $"{_ownPrefix}{++_renewals}");
            _store.Upload(_emptyFile, next);
            _lease = next;
            if (old is not null)
            {
                _store.Delete(old);
            }
        }
    }

    private FailureException InUse() =>
        FailureException.Fatal(
            $"The checkpoint folder {_store.Location} is in use by another job. Stop that job, or give this one its own checkpoint_dir.");
}
