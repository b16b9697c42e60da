using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Storage.SideInputs;
using JobServer.Storage.Tables;

namespace JobServer.Execution.Rounds;

/// <summary>Indexes side inputs, once for all workers, into local files that the engine broadcasts.</summary>
internal sealed class SideInputFiles(ExecutionRequest job, IEngineJob engine) : IDisposable
{
    /// <summary>Small views are indexed side by side. Large ones take turns, so that one budget serves.</summary>
    private const long SmallView = 64 << 10;

    private readonly ScratchSpace _scratch = new([job.WorkFolder]);
    private readonly ConcurrentDictionary<string, DataFile> _files = new();
    private readonly SemaphoreSlim _turn = new(1);

    public IEnumerable<string> Names => _files.Keys;

    public string? PathOf(string name) => _files.GetValueOrDefault(name)?.Path;

    /// <summary>The view with a round's input added.</summary>
    /// <param name="expiredBefore">No reader will ask for a window that ends before this.</param>
    public async Task<View> UpdateAsync(Channel channel, View before, ChannelInput input, long expiredBefore, CancellationToken cancel)
    {
        var after = before.Clone();
        after.Watermark = Math.Max(before.Watermark, input.Watermark);
        if (input.Buckets.Count == 0)
        {
            return after;
        }

        var large = input.Buckets.Sum(bucket => bucket.Bytes) > SmallView;
        await (large ? _turn.WaitAsync(cancel) : Task.CompletedTask);
        try
        {
            var name = StoreNames.New("view");
            var file = _files[name] = DataFile.Create(_scratch);
            var names = before.Runs.Select(run => run.File).Append(name).Distinct().ToDictionary(known => _files[known]);
            var runs = await IndexAsync(channel, after, input, expiredBefore, file, cancel);
            after.Runs.Clear();
            after.Runs.Add(runs.Select(run => new FileRange { File = names[run.File], Offset = run.Offset, Length = run.Length }));
            after.CacheToken = ByteString.CopyFromUtf8(name);
            await (file.Length > 0 ? engine.BroadcastAsync(name, file.Path, cancel) : Task.CompletedTask);
            return after;
        }
        finally
        {
            if (large)
            {
                _turn.Release();
            }
        }
    }

    /// <summary>Fetches the files of a checkpoint's views, and offers them to tasks.</summary>
    public async Task RestoreAsync(IEnumerable<View> views, CancellationToken cancel)
    {
        foreach (var name in views.SelectMany(view => view.Runs).Select(run => run.File).Distinct())
        {
            var path = _scratch.NewPath();
            engine.Store.Download(name, path);
            _files[name] = DataFile.Adopt(path);
            await engine.BroadcastAsync(name, path, cancel);
        }
    }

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
        _turn.Dispose();
    }

    /// <param name="view">Still has the earlier runs. It is told which windows are freed.</param>
    private async Task<IReadOnlyList<SortedRun>> IndexAsync(
        Channel channel, View view, ChannelInput input, long expiredBefore, DataFile file, CancellationToken cancel)
    {
        using var tables = new TableSet(Math.Clamp(job.MemoryLimit / 4, 1 << 20, 256 << 20), _scratch);
        var table = tables.Open(view.Runs.Select(run => SortedRun.Open(_files[run.File], run.Offset, run.Length)));
        using var builder = new SideInputIndexer(channel, table, hasEarlierRounds: view.Runs.Count > 0);
        using var unpacked = new ByteBuffer();
        var reads = input.Buckets.Select(bucket => bucket.Read).ToList();
        var tally = new ReadTally(reads);
        if (expiredBefore > EventTime.Min && builder.Expire(expiredBefore) is { } freed)
        {
            view.FreedUntil = view.HasFreedUntil ? Math.Max(view.FreedUntil, freed) : freed;
        }

        await engine.CollectAsync(
            reads,
            block =>
            {
                builder.Add(BlockFormat.Open(block, unpacked, out var header));
                tally.Add(header);
            },
            cancel);
        return tally.ChangedSteps() is { Count: > 0 } changed ? throw new ChangedInputException(changed) : table.Save(file);
    }
}
