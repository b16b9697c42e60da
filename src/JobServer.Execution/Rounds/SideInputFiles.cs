using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Execution.Checkpoints;
using JobServer.Model;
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

    /// <returns>Null if the name is not that of a side input's file.</returns>
    public string? PathOf(string name) => _files.GetValueOrDefault(name)?.Path;

    /// <summary>Returns a new version of a side input, with one round's input added. The old version stays readable.</summary>
    /// <param name="expiredBefore">No reader will ask for a window that ends before this.</param>
    /// <exception cref="ChangedInputException">The input was not what its writers reported.</exception>
    public async Task<View> UpdateAsync(Channel channel, View before, ChannelInput input, long expiredBefore, CancellationToken cancel)
    {
        var view = before.Clone();
        view.Watermark = Math.Max(before.Watermark, input.Watermark);
        if (input.Buckets.Count == 0)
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
        var names = views.SelectMany(view => view.Runs).Select(run => run.File).Distinct();
        foreach (var name in names)
        {
            var path = _scratch.NewPath();
            await store.CallAsync(() => store.Files.Download(name, path), cancel);
            _files[name] = DataFile.Adopt(path);
            await engine.BroadcastAsync(name, path, cancel);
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

        view.CacheToken = ByteString.CopyFromUtf8(name);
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

        await ReadInputAsync(input, indexer, cancel);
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
