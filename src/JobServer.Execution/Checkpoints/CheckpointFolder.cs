using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Storage;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Loads and saves a job's checkpoints, and holds the lock on their folder. A checkpoint is a manifest and the data files
/// that it names. It deletes nothing, and only tells the <see cref="Committer"/> which files may go. Calls must not overlap.
/// </summary>
internal sealed class CheckpointFolder(RoundContext context, FolderLock folderLock) : IAsyncDisposable
{
    /// <summary>The one before the newest is kept too, so that there is one to fall back to if the newest is damaged.</summary>
    private const int MaxCheckpointsKept = 2;

    private readonly CoordinatorStore _store = context.Store;
    private readonly LocalCopies _copies = new(context.Store.Files, context.WorkFolder);
    private readonly CheckpointCompatibility _compatibility = context.Compatibility;

    /// <summary>The checkpoints whose files must stay, oldest first.</summary>
    private readonly Queue<Checkpoint> _kept = new();

    /// <summary>The files that were there when the job started. They all stay until it has a checkpoint of its own.</summary>
    private readonly HashSet<string> _foundAtStart = [];
    private readonly List<string> _releasedFiles = [];

    /// <summary>A checkpoint whose manifest may or may not be whole in the folder, because the try at saving it failed.</summary>
    private Checkpoint? _unconfirmed;
    private ManifestId _lastId;

    /// <summary>
    /// Whether a job that lost the folder to this one could still write the newest manifest in it. Until this job has written
    /// one of its own, a file that it does not know may belong to the checkpoint from which the next job resumes.
    /// </summary>
    public bool MayBeOutranked { get; private set; }

    /// <returns>Null if the job has no <c>checkpoint_dir</c>.</returns>
    /// <exception cref="FailureException">Another job has the folder.</exception>
    public static async Task<CheckpointFolder?> OpenIfConfiguredAsync(RoundContext context, CancellationToken cancel)
    {
        if (context.Settings.CheckpointDir is null)
        {
            return null;
        }

        var folderLock = await FolderLock.TakeAsync(context.Store, context.Request, context.Log, context.Time, cancel);
        return new CheckpointFolder(context, folderLock);
    }

    /// <returns>The state in the newest checkpoint that is whole, or null if the job is to start afresh.</returns>
    /// <exception cref="FailureException">That checkpoint does not fit the pipeline, or starting afresh could lose data.</exception>
    public async Task<RoundState?> LoadAsync(CancellationToken cancel)
    {
        var files = await _store.CallAsync(_store.Files.List, cancel);
        _foundAtStart.UnionWith(files.Keys);
        MayBeOutranked = files.Keys.Any(folderLock.IsLeftOver);
        var ids = ManifestId.NewestFirst(files.Keys);
        var epoch = folderLock.Epoch ?? ids.FirstOrDefault().Epoch;
        var highestNumber = ids.Select(id => id.Number).DefaultIfEmpty().Max();
        var problems = new List<string>();
        foreach (var id in ids)
        {
            try
            {
                var manifest = await ReadManifestAsync(id, files, cancel);
                var state = _compatibility.Restore(manifest.Clone(), _store.Location);
                LogResuming(manifest, problems);

                // Numbering goes on after any torn manifest, so that its name is not used again.
                _lastId = new ManifestId(epoch, highestNumber);
                Keep(new Checkpoint(id, manifest));
                return state;
            }
            catch (InvalidDataException e)
            {
                problems.Add($"Checkpoint {id.Number} in {_store.Location} cannot be used: {e.Message}.");
            }
        }

        // No bundle is finalized before the first checkpoint is whole, so only that one can be torn without loss.
        if (highestNumber > 1)
        {
            throw FailureException.Fatal(
                $"{string.Join(' ', problems)} Restore the folder, or give an empty checkpoint_dir to start afresh.");
        }

        LogStartingAfresh(problems, hasOnlyDataFiles: ids.Count == 0 && files.Keys.Any(StoreNames.IsData));
        _lastId = new ManifestId(epoch, Number: 0);
        return null;
    }

    /// <summary>
    /// Takes a checkpoint. Call it only between rounds, when no task that counts is writing files. If it fails, it may be called again.
    /// </summary>
    /// <remarks>
    /// <code>
    /// 1. Upload the new files of side inputs. Tasks have already uploaded all the other data files.
    /// 2. Upload the manifest. A crash before it is whole leaves the last checkpoint.
    /// 3. Check that this job still holds the folder. Only then does the checkpoint count.
    /// </code>
    /// </remarks>
    /// <exception cref="FailureException">Another job has taken the folder.</exception>
    public async Task SaveAsync(RoundState state, CancellationToken cancel)
    {
        // A request of the failed try may yet take effect, so its manifest's name must never be given other bytes.
        if (_unconfirmed is { } earlier)
        {
            await ConfirmAsync(earlier, cancel);
            if (ReferenceEquals(earlier.Manifest.State, state))
            {
                return;
            }
        }

        var id = _lastId with { Number = _lastId.Number + 1 };
        var manifest = new Manifest
        {
            Number = id.Number,
            Time = context.Now,
            JobName = context.Spec.JobName,
            State = state,
            Stages = { _compatibility.Stages },
            Views = { _compatibility.Views },
            Provenance = _compatibility.ProvenanceOf(context.Spec.JobId, state),
            Files = { StateFiles.MinLengths(state) },
        };
        await UploadNewSideInputFilesAsync(manifest, cancel);
        cancel.ThrowIfCancellationRequested();
        _unconfirmed = new Checkpoint(id, manifest);
        await ConfirmAsync(_unconfirmed, cancel);
    }

    /// <summary>Gives, once, each file that a checkpoint has stopped keeping. A newer checkpoint may still need it.</summary>
    public List<string> TakeReleasedFiles()
    {
        List<string> released = [.. _releasedFiles];
        _releasedFiles.Clear();
        return released;
    }

    /// <summary>Whether this is one of the runner's own files, and neither this job nor a later one could resume from it.</summary>
    public bool MayDelete(string name)
    {
        var isOwnKind = StoreNames.IsData(name) || ManifestId.Parse(name) is not null || folderLock.IsLeftOver(name);
        return isOwnKind && !_foundAtStart.Contains(name) && !BelongsToKeptCheckpoint(name) && _unconfirmed?.Holds(name) != true;
    }

    /// <inheritdoc cref="FolderLock.ThrowIfLost"/>
    public void ThrowIfLost() => folderLock.ThrowIfLost();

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

    /// <summary>Steps 2 and 3 of <see cref="SaveAsync"/>.</summary>
    private async Task ConfirmAsync(Checkpoint checkpoint, CancellationToken cancel)
    {
        await _store.CallAsync(() => UploadAndCheckLock(checkpoint), cancel);
        _unconfirmed = null;
        _lastId = checkpoint.Id;
        Keep(checkpoint);
        _releasedFiles.AddRange(_foundAtStart);
        _foundAtStart.Clear();
        MayBeOutranked = false;
    }

    private void UploadAndCheckLock(Checkpoint checkpoint)
    {
        // An upload that failed may have left a whole manifest. If another job has resumed from that, it must not be torn again.
        if (checkpoint.UploadHasBegun && !checkpoint.IsUploaded)
        {
            folderLock.ThrowIfLost();
        }

        if (!checkpoint.IsUploaded)
        {
            checkpoint.UploadHasBegun = true;
            _copies.Upload(ManifestFormat.Write(checkpoint.Manifest), checkpoint.Id.FileName);
            checkpoint.IsUploaded = true;
        }

        folderLock.ThrowIfLost();
    }

    private void Keep(Checkpoint checkpoint)
    {
        _kept.Enqueue(checkpoint);
        if (_kept.Count > MaxCheckpointsKept)
        {
            var oldest = _kept.Dequeue();
            _releasedFiles.Add(oldest.Id.FileName);
            _releasedFiles.AddRange(oldest.Manifest.Files.Keys);
        }

        context.Tracker.Checkpointed(checkpoint.Manifest);
    }

    private bool BelongsToKeptCheckpoint(string name) => _kept.Any(checkpoint => checkpoint.Holds(name));

    /// <param name="files">The length of each file in the folder.</param>
    /// <exception cref="InvalidDataException">The checkpoint is not whole.</exception>
    private async Task<Manifest> ReadManifestAsync(ManifestId id, IReadOnlyDictionary<string, long> files, CancellationToken cancel)
    {
        var bytes = await _store.CallAsync(() => _copies.Download(id.FileName), cancel);
        var manifest = ManifestFormat.Read(bytes);
        foreach (var (name, minLength) in manifest.Files)
        {
            if (!files.TryGetValue(name, out var length) || length < minLength)
            {
                throw new InvalidDataException($"its file {name} is missing or cut short");
            }
        }

        if (manifest.Number != id.Number)
        {
            throw new InvalidDataException($"it calls itself checkpoint {manifest.Number}");
        }

        return manifest;
    }

    private async Task UploadNewSideInputFilesAsync(Manifest manifest, CancellationToken cancel)
    {
        foreach (var name in manifest.Files.Keys.Where(name => !BelongsToKeptCheckpoint(name)))
        {
            if (context.SideInputs.PathOf(name) is { } path)
            {
                await _store.CallAsync(() => _store.Files.Upload(path, name), cancel);
            }
        }
    }

    /// <summary>A manifest, with its place in the folder and how far this job has got in writing it.</summary>
    private sealed class Checkpoint(ManifestId id, Manifest manifest)
    {
        private readonly string _fileName = id.FileName;

        public ManifestId Id => id;

        public Manifest Manifest => manifest;

        public bool UploadHasBegun { get; set; }

        public bool IsUploaded { get; set; }

        public bool Holds(string name) => name == _fileName || manifest.Files.ContainsKey(name);
    }
}
