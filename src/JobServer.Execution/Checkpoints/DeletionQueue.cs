using JobServer.Model.Logging;
using JobServer.Storage;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Deletes dead files from a job's store, in the background and in batches. The <see cref="StoreCleaner"/> calls it, and one batch
/// at a time is deleted on another thread.
/// </summary>
/// <param name="stopping">Ends the work in the background.</param>
internal sealed class DeletionQueue(CoordinatorStore store, Cleanup cleanup, ILogger log, CancellationToken stopping)
{
    /// <summary>A name that does not fit is forgotten, and a later listing of the store finds its file again.</summary>
    public const int MaxWaitingFiles = 10_000;

    /// <summary>A job that ends waits for the batch that is under way, so one must not take long even on an object store.</summary>
    private const int MaxBatchSize = 128;

    // This guards the fields below it.
    private readonly Lock _lock = new();
    private readonly Queue<string> _manifests = new();
    private readonly Queue<string> _otherFiles = new();

    /// <summary>The names in the two queues, and those of the batch that is under way.</summary>
    private readonly HashSet<string> _waiting = [];
    private bool _isRunning;
    private bool _hasWarnedOfBacklog;
    private Task _background = Task.CompletedTask;

    private bool IsEmpty
    {
        get
        {
            lock (_lock)
            {
                return _waiting.Count == 0;
            }
        }
    }

    /// <summary>Returns at once. It also takes up again any files that could not be deleted before.</summary>
    /// <param name="names">Files that nothing will ever need again.</param>
    public void Add(IEnumerable<string> names)
    {
        lock (_lock)
        {
            foreach (var name in names)
            {
                Enqueue(name, MaxWaitingFiles);
            }

            if (!_isRunning && _waiting.Count > 0)
            {
                _isRunning = true;
                _background = RunInBackgroundAsync();
            }
        }
    }

    /// <summary>Waits for the batch that is under way. Call it once the work in the background has been told to stop.</summary>
    public Task WaitUntilStoppedAsync() => _background;

    /// <summary>Deletes all the waiting files and these, once the work in the background has stopped.</summary>
    /// <exception cref="IOException">Some are left.</exception>
    public async Task DeleteRemainingAsync(IEnumerable<string> names)
    {
        lock (_lock)
        {
            foreach (var name in names)
            {
                Enqueue(name, maxWaiting: int.MaxValue);
            }
        }

        while (!IsEmpty)
        {
            await store.CallAtEndAsync(DeleteBatch);
        }
    }

    private Queue<string> QueueFor(string name) => ManifestId.Parse(name) is null ? _otherFiles : _manifests;

    private void Enqueue(string name, int maxWaiting)
    {
        if (_waiting.Count < maxWaiting)
        {
            if (_waiting.Add(name))
            {
                QueueFor(name).Enqueue(name);
            }
        }
        else if (!_hasWarnedOfBacklog)
        {
            _hasWarnedOfBacklog = true;
            log.Warn(
                $"Over {MaxWaitingFiles} old files are waiting to be deleted from {store.Location}. " +
                "If the store is healthy but slow, raise batch_interval_millis, so that fewer files are written.");
        }
    }

    private async Task RunInBackgroundAsync()
    {
        var shouldGoOn = true;
        while (shouldGoOn)
        {
            var hasDeleted = await TryDeleteBatchAsync();
            lock (_lock)
            {
                // After a failure the files wait for the next commit, so that a store which is down is not asked without a pause.
                shouldGoOn = hasDeleted && _waiting.Count > 0;
                _isRunning = shouldGoOn;
            }
        }
    }

    private async Task<bool> TryDeleteBatchAsync()
    {
        try
        {
            await store.CallOnceAsync(DeleteBatch, stopping);
            return true;
        }
        catch (OperationCanceledException)
        {
            return false;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            cleanup.WarnOnce($"An old file in {store.Location}", e);
            return false;
        }
    }

    /// <summary>Files that are left go to the back of their queue. This throws only if none could be deleted.</summary>
    private void DeleteBatch()
    {
        var batch = TakeBatch();
        IReadOnlyList<string> left = batch;
        try
        {
            store.Files.DeleteAll(batch);
            left = [];
        }
        catch (UndeletedFilesException e) when (e.Names.Count < batch.Count)
        {
            left = e.Names;
        }
        finally
        {
            lock (_lock)
            {
                _waiting.ExceptWith(batch.Except(left));
                foreach (var name in left)
                {
                    QueueFor(name).Enqueue(name);
                }
            }
        }
    }

    private List<string> TakeBatch()
    {
        lock (_lock)
        {
            // Manifests go first, and apart from other files, so that none is left that names a missing file.
            var queue = _manifests.Count > 0 ? _manifests : _otherFiles;
            var batch = new List<string>();
            while (batch.Count < MaxBatchSize && queue.TryDequeue(out var name))
            {
                batch.Add(name);
            }

            return batch;
        }
    }
}
