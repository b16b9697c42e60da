using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Storage;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Decides which files of a job's store are deleted, and never makes a round wait for that. Only the <see cref="Committer"/> calls it.
/// </summary>
/// <remarks>
/// Most dead files are known, because the state or a checkpoint has stopped referring to them. Those of attempts that did not count
/// are found by a sweep, which lists the store in the background. A listing may show files that running tasks have just uploaded, so
/// it is judged only between rounds, once it has ended. By then each of its files is either in the state, or dead for good.
/// </remarks>
internal sealed class StoreCleaner : IAsyncDisposable
{
    private static readonly TimeSpan SweepInterval = TimeSpan.FromSeconds(30);

    private readonly RoundContext _context;
    private readonly CoordinatorStore _store;
    private readonly CheckpointFolder? _checkpoints;
    private readonly Cleanup _cleanup;
    private readonly DeletionQueue _queue;

    /// <summary>It is never disposed of, since it has no timer, and a call that has stalled may still use its token.</summary>
    private readonly CancellationTokenSource _stopping = new();

    /// <summary>The sweep's listing, from when it starts until it is taken.</summary>
    private Task<List<string>>? _listing;
    private long _lastSweepAt;

    /// <param name="checkpoints">Null if the job takes none.</param>
    public StoreCleaner(RoundContext context, CheckpointFolder? checkpoints, Cleanup cleanup)
    {
        _context = context;
        _store = context.Store;
        _checkpoints = checkpoints;
        _cleanup = cleanup;
        _queue = new DeletionQueue(_store, cleanup, context.Log, _stopping.Token);
        _lastSweepAt = context.Time.GetTimestamp();
    }

    private string OldFile => $"An old file in {_store.Location}";

    /// <summary>
    /// Gives the names that a sweep has listed, if it has ended. Use the names only after a later checkpoint or check of the
    /// claim has shown that the job still held the folder after the listing.
    /// </summary>
    public async Task<List<string>> TakeListingIfEndedAsync()
    {
        if (_listing is not { IsCompleted: true } listing)
        {
            return [];
        }

        _listing = null;
        return await listing;
    }

    /// <summary>Starts to delete the candidates that nothing needs, and starts a sweep if one is due. Call it between rounds.</summary>
    /// <param name="liveFiles">The files to which the current state refers.</param>
    public void DeleteUnneeded(IEnumerable<string> candidates, HashSet<string> liveFiles)
    {
        var released = _checkpoints?.TakeReleasedFiles() ?? [];
        _queue.Add(candidates.Concat(released).Where(name => !liveFiles.Contains(name) && MayDelete(name)));
        if (_listing is null && _context.Time.GetElapsedTime(_lastSweepAt) >= SweepInterval)
        {
            _lastSweepAt = _context.Time.GetTimestamp();
            _listing = ListInBackgroundAsync();
        }
    }

    /// <summary>Stops the work in the background, and removes all the dead files that are left in a checkpoint folder.</summary>
    public async ValueTask DisposeAsync()
    {
        await Scheduling.CancelAsync(_stopping);
        await _queue.WaitUntilStoppedAsync();
        if (_listing is not null)
        {
            await _listing;
        }

        // Without checkpoints the store is in the job's work folder, which is removed as a whole.
        if (_checkpoints is { MayBeOutranked: false })
        {
            await _cleanup.RunAsync(OldFile, () => SweepAtEndAsync(_checkpoints));
        }
    }

    private bool MayDelete(string name) => _checkpoints?.MayDelete(name) ?? StoreNames.IsData(name);

    private List<string> List() => [.. _store.Files.List().Keys];

    private async Task<List<string>> ListInBackgroundAsync()
    {
        try
        {
            return await _store.CallAsync(List, _stopping.Token);
        }
        catch (OperationCanceledException)
        {
            return [];
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            _cleanup.WarnOnce(OldFile, e);
            return [];
        }
    }

    /// <summary>No round will run again, so a file that no checkpoint needs is dead even if the last state refers to it.</summary>
    private async ValueTask SweepAtEndAsync(CheckpointFolder checkpoints)
    {
        var names = await _store.CallAtEndAsync(List);
        try
        {
            await _store.CallAtEndAsync(checkpoints.ThrowIfLost);
        }
        catch (FailureException)
        {
            // The listing may show the files of the job that has taken the folder, and that job removes this one's.
            return;
        }

        await _queue.DeleteRemainingAsync(names.Where(checkpoints.MayDelete));
    }
}
