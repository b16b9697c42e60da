using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Makes rounds durable, and then has their bundles finalized and their dead files removed. Only the
/// <see cref="RoundLoop"/> calls it, between rounds. It must be disposed of before its <see cref="CheckpointFolder"/>.
/// </summary>
/// <param name="checkpoints">Null if the job takes none. A round is then as durable as it will ever be once it has run.</param>
/// <param name="initialState">The state that the job starts or resumes with.</param>
internal sealed class Committer(RoundContext context, CheckpointFolder? checkpoints, Cleanup cleanup, RoundState initialState)
    : IAsyncDisposable
{
    private readonly StoreCleaner _cleaner = new(context, checkpoints, cleanup);

    /// <summary>The attempts that asked for finalization, from the rounds that are not yet durable.</summary>
    private readonly List<string> _unsavedAttempts = [];

    /// <summary>Those from the rounds that are durable, until a commit has reached the workers.</summary>
    private readonly List<string> _attemptsToFinalize = [];

    /// <summary>The data files that were live at the last commit, and those of the large groups that were stored since.</summary>
    private HashSet<string> _knownFiles = StateFiles.Names(initialState);
    private long _lastSavedAt = EventTime.Min;
    private bool _hasUnsavedRounds;
    private bool _hasFinalized;

    /// <summary>The real time at which <see cref="CommitAsync"/> should be called, even if no further round has run.</summary>
    public long NextCheckpointDue
    {
        get
        {
            if (!_hasUnsavedRounds)
            {
                return EventTime.Never;
            }

            return _lastSavedAt + (long)context.Settings.CheckpointInterval.TotalMilliseconds;
        }
    }

    /// <summary>Notes that a round has run.</summary>
    /// <param name="reports">The reports of its attempts that count.</param>
    public void AddRound(IReadOnlyList<TaskReport> reports)
    {
        _hasUnsavedRounds = true;
        foreach (var report in reports)
        {
            _knownFiles.UnionWith(report.GroupFiles);
            if (report.NeedsFinalization)
            {
                _unsavedAttempts.Add(report.Attempt);
            }
        }
    }

    /// <summary>Commits the rounds that have run, as far as that is due. If it fails at any point, it may be called again.</summary>
    /// <remarks>
    /// <code>
    /// 1. If a checkpoint is due, save it. Only then do the attempts of its rounds join the commit.
    /// 2. Find the dead files, to which the state no longer refers.
    /// 3. Send the commit to the workers. They finalize those attempts' bundles, and drop the dead files from their caches.
    /// 4. Start to delete the dead files, in the background.
    /// </code>
    /// The order of 1 and 3 is what keeps data from being lost. Finalizing a bundle may acknowledge messages, which the
    /// queue then deletes. If the job crashed before a checkpoint held them, it could never read them again. A crash
    /// between 1 and 3 only skips the finalization, which Beam allows.
    /// </remarks>
    /// <param name="state">The state after the latest round.</param>
    /// <param name="isLast">The job is about to end.</param>
    public async Task CommitAsync(RoundState state, bool isLast, CancellationToken cancel)
    {
        // 1. Make the rounds durable.
        List<string> listedFiles = [];
        if (ShouldSave(state, isLast))
        {
            listedFiles = await _cleaner.TakeListingIfEndedAsync();
            await SaveAsync(state, cancel);
        }

        // 2. Find the dead files. A job that ends frees all its local files anyway.
        var commit = new Commit { Attempts = { _attemptsToFinalize } };
        var liveFiles = StateFiles.Names(state);
        if (!isLast)
        {
            commit.DeadFiles.Add(_knownFiles.Union(context.SideInputs.Names).Except(liveFiles));
        }

        // 3. Send the commit. A worker that gets it twice does nothing the second time.
        if (commit.Attempts.Count > 0 || commit.DeadFiles.Count > 0)
        {
            WarnOfFirstFinalizationWithoutCheckpoints();
            await context.Engine.CommitAsync(commit, cancel);
        }

        _attemptsToFinalize.Clear();
        _knownFiles = liveFiles;

        // 4. Delete the dead files. That of a side input is in the store only if a checkpoint has named it.
        var storedFiles = commit.DeadFiles.Where(name => context.SideInputs.PathOf(name) is null);
        _cleaner.DeleteUnneeded(storedFiles.Concat(listedFiles), liveFiles);
        cleanup.Run("An old file of a side input", () => context.SideInputs.Drop(commit.DeadFiles));
    }

    /// <summary>
    /// Does after a failure what a checkpoint otherwise would, since a job that keeps failing never reaches one. It checks that the job
    /// still has its folder, because rounds also fail for lack of files that a successor has deleted. It then sweeps the store of what
    /// the failed rounds have uploaded.
    /// </summary>
    /// <exception cref="FailureException">Another job has taken the folder.</exception>
    public async Task CleanUpAfterFailureAsync(RoundState state, CancellationToken cancel)
    {
        var listedFiles = await _cleaner.TakeListingIfEndedAsync();
        if (checkpoints is not null && !await TryCheckFolderIsHeldAsync(checkpoints, cancel))
        {
            return;
        }

        if (checkpoints is not { MayBeOutranked: true })
        {
            _cleaner.DeleteUnneeded(listedFiles, StateFiles.Names(state));
        }
    }

    /// <summary>Removes the dead files that are left, however the job has ended.</summary>
    public ValueTask DisposeAsync() => _cleaner.DisposeAsync();

    /// <returns>False if the store did not answer. The caller reports the first failure, and asks again after the next.</returns>
    private async Task<bool> TryCheckFolderIsHeldAsync(CheckpointFolder folder, CancellationToken cancel)
    {
        try
        {
            await context.Store.CallOnceAsync(folder.ThrowIfLost, cancel);
            return true;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return false;
        }
    }

    private bool ShouldSave(RoundState state, bool isLast)
    {
        if (!_hasUnsavedRounds)
        {
            return false;
        }

        // The next round processes input that was pushed back to become stable, so a checkpoint must hold it first.
        return checkpoints is null || isLast || state.HasInputToMakeStable() || context.Now >= NextCheckpointDue;
    }

    private async Task SaveAsync(RoundState state, CancellationToken cancel)
    {
        if (checkpoints is not null)
        {
            await checkpoints.SaveAsync(state, cancel);
        }

        _lastSavedAt = context.Now;
        _hasUnsavedRounds = false;
        _attemptsToFinalize.AddRange(_unsavedAttempts);
        _unsavedAttempts.Clear();
    }

    /// <summary>Many sources may ask for finalization and never do, so this waits until some bundle has.</summary>
    private void WarnOfFirstFinalizationWithoutCheckpoints()
    {
        if (_hasFinalized || _attemptsToFinalize.Count == 0)
        {
            return;
        }

        _hasFinalized = true;
        var sources = context.Plan.Stages.Where(stage => stage.Splittable is { Finalizes: true }).Select(NameOfSource).Distinct().ToList();
        if (checkpoints is null && context.Plan.Unbounded && sources.Count > 0)
        {
            context.Log.Warn(
                $"The job has no checkpoint_dir, so the bundles of {string.Join(" and ", sources)} are finalized though nothing is " +
                "durable. A source may then acknowledge messages or commit offsets. If the job stops, whatever is still in its windows, " +
                "state or timers is lost, and is not delivered again. Give checkpoint_dir, so that bundles are finalized only " +
                "once a checkpoint holds their results.");
        }
    }

    private string NameOfSource(Stage stage)
    {
        var origin = context.Plan.Origins.GetValueOrDefault(stage.Splittable.TransformId);
        return $"'{origin?.UniqueName ?? stage.Name}'";
    }
}
