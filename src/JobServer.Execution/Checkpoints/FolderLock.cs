using JobServer.Model;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Keeps two jobs from writing to one checkpoint folder. <see cref="CheckpointFolder"/> holds it while a job runs. Once it has been
/// taken, any thread may call it.
/// </summary>
/// <remarks>
/// A local folder has a file lock, which the operating system releases if the process dies. Any other folder has a
/// <see cref="FolderLease"/>, which tells a holder that is alive from one that seems dead, and a <see cref="FolderClaim"/>, which
/// makes it safe to take the folder from one that only seemed so.
/// </remarks>
internal sealed class FolderLock : IAsyncDisposable
{
    private FileStream? _fileLock;
    private FolderLease? _lease;
    private FolderClaim? _claim;

    private FolderLock()
    {
    }

    /// <summary>The epoch under which this job writes manifests. It is null for a local folder, whose lock cannot be lost.</summary>
    public long? Epoch => _claim?.Epoch;

    /// <exception cref="FailureException">Another job has the folder.</exception>
    public static async Task<FolderLock> TakeAsync(
        CoordinatorStore store,
        ExecutionRequest job,
        ILogger log,
        TimeProvider time,
        CancellationToken cancel)
    {
        var folderLock = new FolderLock();
        try
        {
            if (!store.IsLocal)
            {
                await folderLock.TakeLeaseAndClaimAsync(store, job, log, time, cancel);
            }
            else if (!job.FolderIsLocked)
            {
                folderLock.TakeFileLock(store.Location);
            }

            return folderLock;
        }
        catch
        {
            await folderLock.DisposeAsync();
            throw;
        }
    }

    /// <summary>If this returns, any later holder of the folder will see all that was written before the call. It may block.</summary>
    /// <exception cref="FailureException">Another job has taken the folder.</exception>
    public void ThrowIfLost() => _claim?.ThrowIfLost();

    /// <summary>Whether this is a lease or a claim that is of no more use.</summary>
    public bool IsLeftOver(string name) => _lease?.IsLeftOver(name) == true || _claim?.IsLeftOver(name) == true;

    public async ValueTask DisposeAsync()
    {
        if (_lease is not null)
        {
            await _lease.DisposeAsync();
        }

        if (_fileLock is not null)
        {
            await _fileLock.DisposeAsync();
        }
    }

    private void TakeFileLock(string folder)
    {
        Directory.CreateDirectory(folder);
        var path = Path.Combine(folder, "lock");
        try
        {
            _fileLock = new FileStream(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
        }
        catch (IOException) when (File.Exists(path))
        {
            throw FolderClaim.InUseFailure(folder, holder: "");
        }
    }

    private async Task TakeLeaseAndClaimAsync(
        CoordinatorStore store,
        ExecutionRequest job,
        ILogger log,
        TimeProvider time,
        CancellationToken cancel)
    {
        var copies = new LocalCopies(store.Files, job.WorkFolder);
        _lease = new FolderLease(store, copies, job.Spec.JobId, log, time);
        var names = await _lease.WaitForOthersAsync(cancel);

        // The epoch comes from the listing that showed the folder to be free. A job that has come since then has one as high.
        _claim = new FolderClaim(store, copies, FolderClaim.NextEpoch(names));

        // The lease goes first, because a claim without one looks like that of a job that has ended.
        await _lease.StartAsync(_claim.Epoch, cancel);
        await _claim.TakeAsync($"'{job.Spec.JobName}' ({job.Spec.JobId})", cancel);
    }
}
