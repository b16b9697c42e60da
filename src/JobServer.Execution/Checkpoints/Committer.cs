using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Makes rounds durable, and then has their bundles finalized and their dead files removed. Only the
/// <see cref="Coordinator"/>'s loop calls it, between rounds.
/// </summary>
/// <param name="checkpoints">Null if the job takes none. A round is then as durable as it will ever be once it has run.</param>
/// <param name="initialState">The state that the job starts or resumes with.</param>
internal sealed class Committer(RoundContext context, CheckpointFolder? checkpoints, Cleanup cleanup, RoundState initialState)
{
    /// <summary>The attempts that asked for finalization, from the rounds that are not yet durable.</summary>
    private readonly List<string> _attemptsToFinalize = [];

    /// <summary>The data files that were live at the last commit, and those of the large groups that were stored since.</summary>
    private HashSet<string> _knownFiles = StateFiles.Names(initialState);
    private long _lastSavedAt = EventTime.Min;
    private bool _hasUnsavedRounds;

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
                _attemptsToFinalize.Add(report.Attempt);
            }
        }
    }

    /// <summary>Commits the rounds that have run, as far as that is due.</summary>
    /// <remarks>
    /// <code>
    /// 1. If a checkpoint is due, save it. Only then do the attempts of its rounds join the commit.
    /// 2. Find the dead files, to which the state no longer refers.
    /// 3. Send the commit to the workers. They finalize those attempts' bundles, and drop the dead files from their caches.
    /// 4. Delete the dead files.
    /// </code>
    /// The order of 1 and 3 is what keeps data from being lost. Finalizing a bundle may acknowledge messages, which the
    /// queue then deletes. If the job crashed before a checkpoint held them, it could never read them again. A crash
    /// between 1 and 3 only skips the finalization, which Beam allows.
    /// </remarks>
    /// <param name="state">The state after the latest round.</param>
    /// <param name="isLast">The job is about to end.</param>
    public async Task CommitAsync(RoundState state, bool isLast, CancellationToken cancel)
    {
        var commit = new Commit();

        // 1. Make the rounds durable.
        if (ShouldSave(state, isLast))
        {
            await SaveAsync(state);
            commit.Attempts.Add(_attemptsToFinalize);
            _attemptsToFinalize.Clear();
        }

        // 2. Find the dead files. A job that ends frees all its local files anyway.
        var liveFiles = StateFiles.Names(state);
        if (!isLast)
        {
            commit.DeadFiles.Add(_knownFiles.Union(context.SideInputs.Names).Except(liveFiles));
        }

        _knownFiles = liveFiles;

        // 3. Send the commit.
        if (commit.Attempts.Count > 0 || commit.DeadFiles.Count > 0)
        {
            await context.Engine.CommitAsync(commit, cancel);
        }

        // 4. Delete the dead files.
        DeleteDeadFiles(commit.DeadFiles);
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

    private async Task SaveAsync(RoundState state)
    {
        if (checkpoints is not null)
        {
            await Scheduling.RunAsync(() => checkpoints.Save(state));
        }

        _lastSavedAt = context.Now;
        _hasUnsavedRounds = false;
    }

    private void DeleteDeadFiles(IReadOnlyList<string> deadFiles)
    {
        // A checkpoint may still name a dead file, so a checkpoint folder decides for itself when to remove one.
        if (checkpoints is null)
        {
            // Without checkpoints, the files of side inputs are only local.
            var store = context.Engine.Store;
            foreach (var name in deadFiles.Where(name => context.SideInputs.PathOf(name) is null))
            {
                cleanup.Run($"An old file in {store.Location}", () => store.Delete(name));
            }
        }

        cleanup.Run("An old file of a side input", () => context.SideInputs.Drop(deadFiles));
    }
}
