using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;

namespace JobServer.Execution.Updating;

/// <summary>
/// Finds the state with which a job starts: its own newest checkpoint, or else that of the job which it updates, or else its savepoint.
/// Only the <see cref="Coordinator"/> calls it, each time that it has opened the engine.
/// </summary>
internal static class StartingState
{
    /// <summary>
    /// Stops the job that this one updates. It comes after the engine has opened, so that a slow or failing start costs the stream
    /// nothing, and before the checkpoint folder is locked, which that job may hold.
    /// </summary>
    public static async Task StopPredecessorAsync(RoundContext context, CancellationToken cancel)
    {
        if (context.Request.Restore.Predecessor is not { HasStopped: false } predecessor)
        {
            return;
        }

        if (predecessor.StateFolder is not null && context.Settings.CheckpointDir is not null)
        {
            var store = context.Store;
            var files = await store.CallAsync(store.Files.List, cancel);
            if (files.Keys.Any(name => ManifestFormat.NumberOf(name) is not null || name == SavepointFormat.ManifestName))
            {
                throw FailureException.Fatal(
                    $"The checkpoint_dir {store.Location} already holds saved state, so the job {predecessor.JobId} is not updated and " +
                    "goes on. Give an empty folder, or that job's own checkpoint_dir as it was written.");
            }
        }

        await predecessor.StopAsync(cancel);
    }

    /// <returns>Null if the job starts afresh.</returns>
    public static async Task<RoundState?> LoadAsync(RoundContext context, CheckpointFolder? checkpoints, CancellationToken cancel)
    {
        var restore = context.Request.Restore;
        var savepoint = restore.Predecessor is { } predecessor ? predecessor.StateFolder : restore.SavepointPath;
        if (checkpoints is not null && await LoadCheckpointAsync(context, checkpoints, cancel) is { } resumed)
        {
            if (restore is { Predecessor: null, SavepointPath: not null })
            {
                context.Log.Warn(
                    "The job has a checkpoint of its own, so it does not read its savepoint_path. " +
                    "To go back to the savepoint, give an empty checkpoint_dir.");
            }

            return resumed;
        }

        if (savepoint is null)
        {
            return null;
        }

        var state = await new Savepoints(context).ReadAsync(savepoint, cancel);
        if (checkpoints is not null)
        {
            // With a checkpoint of its own, the job does not need the savepoint again.
            await checkpoints.SaveAsync(state, cancel);
        }

        return state;
    }

    private static async Task<RoundState?> LoadCheckpointAsync(RoundContext context, CheckpointFolder checkpoints, CancellationToken cancel)
    {
        if (await checkpoints.LoadAsync(cancel) is { } state)
        {
            return state;
        }

        var store = context.Store;
        var files = await store.CallAsync(store.Files.List, cancel);
        if (files.ContainsKey(SavepointFormat.ManifestName))
        {
            throw FailureException.Fatal(SavepointFormat.NotACheckpointFolder(store.Location));
        }

        return null;
    }
}
