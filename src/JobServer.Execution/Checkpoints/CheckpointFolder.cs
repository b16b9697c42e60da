using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Storage;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// A job's checkpoints. Tasks have already stored their files, so taking one is writing its manifest, last. The newest two are kept,
/// with the files that they name, so that a torn one has another to fall back to.
/// </summary>
internal sealed class CheckpointFolder(RoundContext job, FolderLock held, Cleanup cleanup) : IAsyncDisposable
{
    private const int Kept = 2;

    private readonly IFileStore _store = job.Engine.Store;
    private readonly CheckpointCompatibility _fit = new(job.Graph);
    private readonly Queue<Manifest> _kept = new();
    private long _lastNumber;

    public static async Task<CheckpointFolder> OpenAsync(RoundContext job, Cleanup cleanup, CancellationToken cancel) =>
        new(job, await FolderLock.TakeAsync(job.Engine.Store, job.Job.WorkFolder, job.Log, job.Time, cancel), cleanup);

    /// <returns>The state in the newest whole checkpoint, or null if the job is to start afresh.</returns>
    public RoundState? Load()
    {
        var files = _store.List();
        var numbers = files.Keys.Select(ManifestFormat.NumberOf).OfType<long>().OrderDescending().ToList();
        var faults = new List<string>();
        _lastNumber = numbers.FirstOrDefault();
        foreach (var number in numbers)
        {
            try
            {
                var manifest = Read(number, files);
                var state = _fit.Restore(manifest.Clone(), _store.Location);
                faults.ForEach(fault => job.Log.Warn($"{fault} Falling back to checkpoint {number}."));
                job.Log.Info($"Resuming from checkpoint {number} in {_store.Location}, taken at {EventTime.Describe(manifest.Time)}.");
                foreach (var name in _fit.SideInputsOfUnknownWindowing(manifest))
                {
                    job.Log.Warn(
                        $"An earlier release wrote this checkpoint, and did not record the windowing of the side input '{name}'. " +
                        "It is taken to be unchanged. If it has changed, results are wrong for the windows that were open.");
                }

                _kept.Enqueue(manifest);
                job.Tracker.Checkpointed(manifest);
                return state;
            }
            catch (InvalidDataException e)
            {
                faults.Add($"Checkpoint {number} in {_store.Location} cannot be used: {e.Message}.");
            }
        }

        // Before its first checkpoint a job has promised nothing, so only that one can be torn without loss.
        if (_lastNumber > 1)
        {
            throw FailureException.Fatal(
                $"{string.Join(' ', faults)} Restore the folder, or give an empty checkpoint_dir to start afresh.");
        }

        faults.ForEach(fault => job.Log.Warn($"{fault} It is the first, so the job starts afresh."));
        if (numbers.Count == 0 && files.Keys.Any(StoreNames.IsData))
        {
            job.Log.Warn(
                $"{_store.Location} has data files but no checkpoint, so the job starts afresh and removes them. " +
                "Either the last job ended before its first checkpoint, or the files named checkpoint-NUMBER were deleted.");
        }

        _lastNumber = 0;
        return null;
    }

    /// <summary>Call between rounds only, when no task is writing files.</summary>
    public void Save(RoundState state)
    {
        held.Check();
        var manifest = new Manifest
        {
            Number = _lastNumber + 1,
            Time = job.Now,
            JobName = job.Job.Spec.JobName,
            State = state,
            Stages = { _fit.Stages },
            Views = { _fit.Views },
            Files = { StateFiles.Lengths(state) },
        };
        foreach (var name in manifest.Files.Keys.Where(name => !Keeps(name)))
        {
            if (job.Views.PathOf(name) is { } view)
            {
                _store.Upload(view, name);
            }
        }

        WithLocalFile(path =>
        {
            File.WriteAllBytes(path, ManifestFormat.Write(manifest));
            _store.Upload(path, ManifestFormat.Name(manifest.Number));
        });
        _lastNumber = manifest.Number;
        _kept.Enqueue(manifest);
        if (_kept.Count > Kept)
        {
            _kept.Dequeue();
        }

        job.Tracker.Checkpointed(manifest);
        RemoveOldFiles();
    }

    public ValueTask DisposeAsync() => held.DisposeAsync();

    private bool Keeps(string name) =>
        _kept.Any(manifest => manifest.Files.ContainsKey(name) || ManifestFormat.Name(manifest.Number) == name);

    /// <summary>
    /// Manifests go first, so that none is left naming a file that is gone. This also finds the files of failed attempts.
    /// </summary>
    private void RemoveOldFiles()
    {
        // If another job has taken the folder during the upload, its files would look like old ones.
        var old = held.ListWhileHeld()
            .Where(name => StoreNames.IsData(name) || ManifestFormat.NumberOf(name) is not null)
            .Where(name => !Keeps(name))
            .OrderBy(StoreNames.IsData)
            .ToList();

        // What is left after a failure is found again at the next checkpoint.
        cleanup.Run($"An old file in {_store.Location}", () => old.ForEach(_store.Delete));
    }

    private Manifest Read(long number, IReadOnlyDictionary<string, long> files)
    {
        byte[] bytes = [];
        WithLocalFile(path =>
        {
            _store.Download(ManifestFormat.Name(number), path);
            bytes = File.ReadAllBytes(path);
        });
        var manifest = ManifestFormat.Read(bytes);
        var missing = manifest.Files
            .Where(file => files.GetValueOrDefault(file.Key, -1) < file.Value)
            .Select(file => file.Key)
            .FirstOrDefault();
        if (missing is not null)
        {
            throw new InvalidDataException($"its file {missing} is missing or cut short");
        }

        if (manifest.Number != number)
        {
            throw new InvalidDataException($"it calls itself checkpoint {manifest.Number}");
        }

        return manifest;
    }

    private void WithLocalFile(Action<string> use)
    {
        var path = Path.Combine(Directory.CreateDirectory(job.Job.WorkFolder).FullName, $"manifest-{Guid.NewGuid():N}");
        try
        {
            use(path);
        }
        finally
        {
            cleanup.Run("The local copy of a manifest", () => File.Delete(path));
        }
    }
}
