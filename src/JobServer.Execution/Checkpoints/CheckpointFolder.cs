using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Storage;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Loads and saves a job's checkpoints, and holds the lock on their folder. A checkpoint is a manifest and the data files
/// that it names. Calls block and must not overlap.
/// </summary>
internal sealed class CheckpointFolder(RoundContext context, FolderLock folderLock, Cleanup cleanup) : IAsyncDisposable
{
    /// <summary>The one before the newest is kept too, so that there is one to fall back to if the newest is damaged.</summary>
    private const int MaxCheckpointsKept = 2;

    private readonly IFileStore _store = context.Engine.Store;
    private readonly CheckpointCompatibility _compatibility = new(context.Graph);

    /// <summary>The checkpoints whose files must stay, oldest first.</summary>
    private readonly Queue<Manifest> _kept = new();
    private long _lastNumber;

    /// <returns>Null if the job has no <c>checkpoint_dir</c>.</returns>
    /// <exception cref="FailureException">Another job has the folder.</exception>
    public static async Task<CheckpointFolder?> OpenIfConfiguredAsync(RoundContext context, Cleanup cleanup, CancellationToken cancel)
    {
        if (context.Settings.CheckpointDir is null)
        {
            return null;
        }

        var folderLock = await FolderLock.TakeAsync(context.Engine.Store, context.WorkFolder, context.Log, context.Time, cancel);
        return new CheckpointFolder(context, folderLock, cleanup);
    }

    /// <returns>The state in the newest checkpoint that is whole, or null if the job is to start afresh.</returns>
    /// <exception cref="FailureException">That checkpoint does not fit the pipeline, or starting afresh could lose data.</exception>
    public RoundState? Load()
    {
        var files = _store.List();
        var numbers = files.Keys.Select(ManifestFormat.NumberOf).OfType<long>().OrderDescending().ToList();
        var newestNumber = numbers.FirstOrDefault();
        var problems = new List<string>();
        foreach (var number in numbers)
        {
            try
            {
                var manifest = ReadManifest(number, files);
                var state = _compatibility.Restore(manifest.Clone(), _store.Location);
                LogResuming(manifest, problems);

                // Numbering goes on after any torn manifest, so that its name is not used again.
                _lastNumber = newestNumber;
                Keep(manifest);
                return state;
            }
            catch (InvalidDataException e)
            {
                problems.Add($"Checkpoint {number} in {_store.Location} cannot be used: {e.Message}.");
            }
        }

        // No bundle is finalized before the first checkpoint is whole, so only that one can be torn without loss.
        if (newestNumber > 1)
        {
            throw FailureException.Fatal(
                $"{string.Join(' ', problems)} Restore the folder, or give an empty checkpoint_dir to start afresh.");
        }

        LogStartingAfresh(problems, hasOnlyDataFiles: numbers.Count == 0 && files.Keys.Any(StoreNames.IsData));
        return null;
    }

    /// <summary>Takes a checkpoint. Call it only between rounds, when no task that counts is writing files.</summary>
    /// <remarks>
    /// <code>
    /// 1. Check that this job still holds the folder.
    /// 2. Upload the new files of side inputs. Tasks have already uploaded all the other data files.
    /// 3. Upload the manifest. The checkpoint exists once this is whole, and a crash before then leaves the last one.
    /// 4. Remove the files that no kept checkpoint needs.
    /// </code>
    /// </remarks>
    public void Save(RoundState state)
    {
        folderLock.ThrowIfLost();
        var manifest = new Manifest
        {
            Number = _lastNumber + 1,
            Time = context.Now,
            JobName = context.Spec.JobName,
            State = state,
            Stages = { _compatibility.Stages },
            Views = { _compatibility.Views },
            Files = { StateFiles.MinLengths(state) },
        };
        UploadNewSideInputFiles(manifest);
        UploadManifest(manifest);
        _lastNumber = manifest.Number;
        Keep(manifest);
        RemoveOldFiles();
    }

    public ValueTask DisposeAsync() => folderLock.DisposeAsync();

    private void LogResuming(Manifest manifest, List<string> problemsOfNewerCheckpoints)
    {
        foreach (var problem in problemsOfNewerCheckpoints)
        {
            context.Log.Warn($"{problem} Falling back to checkpoint {manifest.Number}.");
        }

        context.Log.Info(
            $"Resuming from checkpoint {manifest.Number} in {_store.Location}, taken at {EventTime.Describe(manifest.Time)}.");
        foreach (var name in _compatibility.SideInputsOfUnknownWindowing(manifest))
        {
            context.Log.Warn(
                $"An earlier release wrote this checkpoint, and did not record the windowing of the side input '{name}'. " +
                "It is taken to be unchanged. If it has changed, results are wrong for the windows that were open.");
        }
    }

    private void LogStartingAfresh(List<string> problems, bool hasOnlyDataFiles)
    {
        foreach (var problem in problems)
        {
            context.Log.Warn($"{problem} It is the first, so the job starts afresh.");
        }

        if (hasOnlyDataFiles)
        {
            context.Log.Warn(
                $"{_store.Location} has data files but no checkpoint, so the job starts afresh and removes them. " +
                "Either the last job ended before its first checkpoint, or the files named checkpoint-NUMBER were deleted.");
        }
    }

    private void Keep(Manifest manifest)
    {
        _kept.Enqueue(manifest);
        if (_kept.Count > MaxCheckpointsKept)
        {
            _kept.Dequeue();
        }

        context.Tracker.Checkpointed(manifest);
    }

    private bool BelongsToKeptCheckpoint(string name) =>
        _kept.Any(manifest => manifest.Files.ContainsKey(name) || ManifestFormat.Name(manifest.Number) == name);

    /// <summary>This goes by a listing of the folder, so it also finds the files of attempts that did not count.</summary>
    private void RemoveOldFiles()
    {
        // Another job may have taken the folder during the upload. Its files would look like old ones, so the listing
        // must show that this job still holds the folder.
        var unneeded = folderLock.ListWhileHeld().Where(name => !BelongsToKeptCheckpoint(name)).ToList();
        var oldManifests = unneeded.Where(name => ManifestFormat.NumberOf(name) is not null);
        var oldDataFiles = unneeded.Where(StoreNames.IsData);

        // Manifests go first, so that none is left that names a missing file. The first failure ends the loop for the
        // same reason, and the next checkpoint finds what is left.
        cleanup.Run($"An old file in {_store.Location}", () =>
        {
            foreach (var name in oldManifests.Concat(oldDataFiles))
            {
                _store.Delete(name);
            }
        });
    }

    /// <param name="files">The length of each file in the folder.</param>
    /// <exception cref="InvalidDataException">The checkpoint is not whole.</exception>
    private Manifest ReadManifest(long number, IReadOnlyDictionary<string, long> files)
    {
        var manifest = ManifestFormat.Read(DownloadManifest(number));
        foreach (var (name, minLength) in manifest.Files)
        {
            if (!files.TryGetValue(name, out var length) || length < minLength)
            {
                throw new InvalidDataException($"its file {name} is missing or cut short");
            }
        }

        if (manifest.Number != number)
        {
            throw new InvalidDataException($"it calls itself checkpoint {manifest.Number}");
        }

        return manifest;
    }

    private void UploadNewSideInputFiles(Manifest manifest)
    {
        foreach (var name in manifest.Files.Keys.Where(name => !BelongsToKeptCheckpoint(name)))
        {
            if (context.SideInputs.PathOf(name) is { } path)
            {
                _store.Upload(path, name);
            }
        }
    }

    private byte[] DownloadManifest(long number)
    {
        var path = NewLocalPath();
        try
        {
            _store.Download(ManifestFormat.Name(number), path);
            return File.ReadAllBytes(path);
        }
        finally
        {
            RemoveLocalCopy(path);
        }
    }

    private void UploadManifest(Manifest manifest)
    {
        var path = NewLocalPath();
        try
        {
            File.WriteAllBytes(path, ManifestFormat.Write(manifest));
            _store.Upload(path, ManifestFormat.Name(manifest.Number));
        }
        finally
        {
            RemoveLocalCopy(path);
        }
    }

    private string NewLocalPath()
    {
        var folder = Directory.CreateDirectory(context.WorkFolder);
        return Path.Combine(folder.FullName, $"manifest-{Guid.NewGuid():N}");
    }

    private void RemoveLocalCopy(string path) => cleanup.Run("The local copy of a manifest", () => File.Delete(path));
}
