using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Execution.Checkpoints;
using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Storage.SideInputs;
using JobServer.Storage.Tables;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Indexes a job's side inputs into local files, which the engine broadcasts. The coordinator does this once for all
/// workers. A round may update different side inputs concurrently.
/// </summary>
internal sealed class SideInputFiles(ExecutionRequest request, IEngineJob engine) : IDisposable
{
    /// <summary>Larger updates run one at a time, so that together they stay within one memory budget.</summary>
    private const long MaxSmallUpdateBytes = 64 << 10;

    /// <summary>A second download tells a file that is damaged in the store from a copy that was damaged on its way.</summary>
    private const int MaxDownloads = 2;

    private const long MinIndexMemory = 1 << 20;
    private const long MaxIndexMemory = 256 << 20;

    private readonly ScratchSpace _scratch = new([request.WorkFolder]);

    /// <summary>By the name under which the file is broadcast, and stored in a checkpoint.</summary>
    private readonly ConcurrentDictionary<string, DataFile> _files = new();
    private readonly SemaphoreSlim _largeUpdateLock = new(1);

    /// <summary>The names of all files that have not been dropped, including those of updates that did not count.</summary>
    public IEnumerable<string> Names => _files.Keys;

    /// <summary>A quarter of the memory limit. An index that needs more spills to disk.</summary>
    private long IndexMemory => Math.Clamp(request.MemoryLimit / 4, MinIndexMemory, MaxIndexMemory);

    /// <summary>No reader of the side input will ask for a window that ends before the time that this returns.</summary>
    public static long ExpiredBefore(PlanGraph graph, RoundState state, Channel channel)
    {
        if (!PlanWindowing.MapsWindowsForward(channel))
        {
            return EventTime.Min;
        }

        return graph.Readers[channel.Id]
            .Select(reader => state.Stages[reader.Id].OutputWatermark - PlanWindowing.AllowedLateness(reader))
            .DefaultIfEmpty(EventTime.Min)
            .Min();
    }

    /// <summary>
    /// Whether an update would free windows even without input. Late elements can read a window until it is freed, so a side input
    /// that is small waits for its next input, and one that is complete, and so cannot grow, is kept whole.
    /// </summary>
    public static bool HasWindowsToFree(View view, long expiredBefore)
    {
        var firstWindowEnd = view.HasFirstWindowEnd ? view.FirstWindowEnd : EventTime.Min;
        var isLarge = view.Runs.Sum(run => run.Length) >= StateFileCompaction.MinBytesToFree;
        return isLarge && view.Watermark < EventTime.Max && firstWindowEnd < expiredBefore;
    }

    /// <returns>Null if the name is not that of a side input's file.</returns>
    public string? PathOf(string name) => _files.GetValueOrDefault(name)?.Path;

    /// <summary>Returns a new version of a side input, with one round's input added. The old version stays readable.</summary>
    /// <param name="expiredBefore">No reader will ask for a window that ends before this.</param>
    /// <exception cref="ChangedInputException">The input was not what its writers reported.</exception>
    public async Task<View> UpdateAsync(Channel channel, View before, ChannelInput input, long expiredBefore, CancellationToken cancel)
    {
        var view = before.Clone();
        view.Watermark = Math.Max(before.Watermark, input.Watermark);
        if (input.Buckets.Count == 0 && !HasWindowsToFree(view, expiredBefore))
        {
            return view;
        }

        var isLarge = input.Buckets.Sum(bucket => bucket.Bytes) > MaxSmallUpdateBytes;
        if (isLarge)
        {
            await _largeUpdateLock.WaitAsync(cancel);
        }

        try
        {
            await AddInputAsync(channel, view, input, expiredBefore, cancel);
            return view;
        }
        catch (DamagedFileException e) when (NameOf(e.File) is { } name)
        {
            throw FailureException.Fatal(
                $"The file {name} of the side input '{channel.Name}' is damaged in the server's folder {request.WorkFolder}. " +
                $"Check that disk, and submit the job again. Its store is {engine.Store.Location}.",
                e);
        }
        finally
        {
            if (isLarge)
            {
                _largeUpdateLock.Release();
            }
        }
    }

    /// <summary>Downloads the files of a checkpoint's side inputs, and broadcasts them.</summary>
    public async Task RestoreAsync(IEnumerable<View> views, CoordinatorStore store, CancellationToken cancel)
    {
        foreach (var runs in views.SelectMany(view => view.Runs).GroupBy(run => run.File))
        {
            var file = await store.CallAsync(() => DownloadAndCheck(store.Files, runs.Key, [.. runs]), cancel);
            _files[runs.Key] = file;
            await engine.BroadcastAsync(runs.Key, file.Path, cancel);
        }
    }

    /// <summary>Deletes these local files. A name that is not that of a side input's file is ignored.</summary>
    public void Drop(IEnumerable<string> names)
    {
        foreach (var name in names)
        {
            if (_files.TryRemove(name, out var file))
            {
                file.Dispose();
            }
        }
    }

    public void Dispose()
    {
        Drop(_files.Keys);
        _scratch.Dispose();
        _largeUpdateLock.Dispose();
    }

    private string? NameOf(DataFile file) => _files.FirstOrDefault(entry => entry.Value == file).Key;

    /// <summary>Workers get their copies from this one, so it is checked whole before any of them can.</summary>
    private DataFile DownloadAndCheck(IFileStore store, string name, List<FileRange> runs)
    {
        for (var attempt = 1; ; attempt++)
        {
            var path = _scratch.NewPath();
            store.Download(name, path);
            var file = DataFile.Adopt(path);
            try
            {
                foreach (var run in runs)
                {
                    SortedRun.Open(file, run.Offset, run.Length).Check();
                }

                return file;
            }
            catch (DamagedFileException e)
            {
                file.Dispose();
                if (attempt == MaxDownloads)
                {
                    throw e.InStore(name, store);
                }
            }
        }
    }

    /// <summary>Indexes the input into a new file, changes the view to include that file, and broadcasts it.</summary>
    private async Task AddInputAsync(Channel channel, View view, ChannelInput input, long expiredBefore, CancellationToken cancel)
    {
        var name = StoreNames.New("view");
        var file = DataFile.Create(_scratch);
        _files[name] = file;

        // Each run of the new version lies either in the new file or in a file of the old version.
        var namesByFile = new Dictionary<DataFile, string> { [file] = name };
        foreach (var run in view.Runs)
        {
            namesByFile[_files[run.File]] = run.File;
        }

        var runs = await IndexAsync(channel, view, input, expiredBefore, file, cancel);
        view.Runs.Clear();
        foreach (var run in runs)
        {
            view.Runs.Add(new FileRange { File = namesByFile[run.File], Offset = run.Offset, Length = run.Length });
        }

        // No harness asks for a window that has been freed, so only new input makes its cache stale.
        if (input.Buckets.Count > 0)
        {
            view.CacheToken = ByteString.CopyFromUtf8(name);
        }

        if (file.Length > 0)
        {
            await engine.BroadcastAsync(name, file.Path, cancel);
        }
    }

    /// <param name="view">It still has the old version's runs. This method records in it which windows are freed.</param>
    /// <returns>All the runs of the new version.</returns>
    private async Task<IReadOnlyList<SortedRun>> IndexAsync(
        Channel channel,
        View view,
        ChannelInput input,
        long expiredBefore,
        DataFile file,
        CancellationToken cancel)
    {
        using var tables = new TableSet(IndexMemory, _scratch);
        var table = tables.Open(view.Runs.Select(run => SortedRun.Open(_files[run.File], run.Offset, run.Length)));
        using var indexer = new SideInputIndexer(channel, table, hasEarlierRounds: view.Runs.Count > 0);
        if (expiredBefore > EventTime.Min)
        {
            FreeExpiredWindows(indexer, view, expiredBefore);
        }

        if (input.Buckets.Count > 0)
        {
            await ReadInputAsync(input, indexer, cancel);
        }

        view.FirstWindowEnd = indexer.FirstWindowEnd();
        return table.Save(file);
    }

    private static void FreeExpiredWindows(SideInputIndexer indexer, View view, long expiredBefore)
    {
        if (indexer.Expire(expiredBefore) is { } freedUntil)
        {
            view.FreedUntil = view.HasFreedUntil ? Math.Max(view.FreedUntil, freedUntil) : freedUntil;
        }
    }

    private async Task ReadInputAsync(ChannelInput input, SideInputIndexer indexer, CancellationToken cancel)
    {
        var reads = input.Buckets.Select(bucket => bucket.Read).ToList();
        var tally = new ReadTally(reads);
        using var decompressed = new ByteBuffer();
        await engine.CollectAsync(
            reads,
            block =>
            {
                var elements = BlockFormat.Open(block, decompressed, out var header);
                indexer.Add(elements);
                tally.Add(header);
            },
            cancel);

        var changedSteps = tally.ChangedSteps();
        if (changedSteps.Count > 0)
        {
            throw new ChangedInputException(changedSteps);
        }
    }
}
