using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class CheckpointsOnEmbedded(EmbeddedServer server) : CheckpointTests(server);

[Collection(nameof(OnSpark))]
public sealed class CheckpointsOnSpark(SparkServer server) : CheckpointTests(server);

public abstract class CheckpointTests(SharedServer server) : EngineTests(server), IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose()
    {
        _folder.Dispose();
        GC.SuppressFinalize(this);
    }

    [SkippableFact]
    public async Task A_job_submitted_again_goes_on_with_its_state_windows_and_position()
    {
        await StopAfterAsync(10);

        var second = new RunningSum(_folder.Path, available: 20);
        await second.DrainAsync(await Client.SubmitAsync(second.Pipeline));
        Assert.Equal(Shorthands.Numbers(20)[10..], second.Committed.Sorted);
        Assert.Equal([190], second.StateTotal.Values);
        Assert.Equal([("k", 190)], second.WindowTotal.Values);
    }

    /// <summary>The job that wrote it had read ticks 0 to 9. Its graph must stay as it is here.</summary>
    [SkippableFact]
    public async Task A_checkpoint_of_format_1_resumes_with_its_state_timers_side_input_and_waiting_elements()
    {
        Repository.CopyReleased("checkpoint-1", _folder.Path);
        var sum = new RunningSum(_folder.Path, available: 20);
        var (alarm, factors) = (new TimerFamily("alarm"), Shorthands.Numbers(3).Select(n => (n, 10 * n)).ToArray());
        var (table, totals) = (sum.Pipeline.Create(factors).AsMultimap(), sum.Ticks.Map(tick => tick, "Side").AsIterable());
        var looked = sum.Ticks
            .ParDo("Look up", new DoFn<long, long>((tick, c) => c.Emit(c.Read(table, tick % 3).Single())) { Sides = [table] })
            .Collect();
        var waited = sum.Ticks
            .ParDo("Wait", new DoFn<long, (long, long)>((tick, c) => c.Emit((tick, c.Read(totals).Sum()))) { Sides = [totals] })
            .Collect();
        var fired = sum.Ticks.Map(tick => (tick, tick), "Key").ParDo("Set", new DoFn<(long, long), long>((_, c) => c.Set(alarm, 1_000))
        { Timers = [alarm], OnTimer = c => c.Emit(c.Key<long>()) }).Collect();

        await sum.DrainAsync(await Client.SubmitAsync(sum.Pipeline));

        Assert.Equal(Shorthands.Numbers(20)[10..], sum.Committed.Sorted);
        Assert.Equal([190], sum.StateTotal.Values);
        Assert.Equal([("k", 190)], sum.WindowTotal.Values);
        Assert.Equal([0, 0, 0, 10, 10, 10, 10, 20, 20, 20], looked.Sorted);
        Assert.Equal(Shorthands.Numbers(20).Select(tick => (tick, 190L)), waited.Sorted);
        Assert.Equal(Shorthands.Numbers(20), fired.Sorted);
    }

    [SkippableFact]
    public async Task A_graph_that_does_not_fit_is_refused_and_the_checkpoint_is_kept()
    {
        await StopAfterAsync(10);

        var renamed = new RunningSum(_folder.Path, available: 20, statefulName: "Another name");
        Assert.Contains(RunningSum.StatefulName, await (await Client.SubmitAsync(renamed.Pipeline)).FailsAsync());
        Assert.Empty(renamed.Committed.Values);

        var same = new RunningSum(_folder.Path, available: 20);
        await same.DrainAsync(await Client.SubmitAsync(same.Pipeline));
        Assert.Equal([190], same.StateTotal.Values);
    }

    [SkippableTheory]
    [InlineData(0.0)]
    [InlineData(0.5)]
    public async Task A_torn_checkpoint_gives_way_to_the_one_before(double kept)
    {
        await StopAfterAsync(5, 10);
        var newest = Directory.GetFiles(_folder.Path, "checkpoint-*", SearchOption.AllDirectories).Max(StringComparer.Ordinal)!;
        var bytes = await File.ReadAllBytesAsync(newest);
        await File.WriteAllBytesAsync(newest, bytes[..(int)(bytes.Length * kept)]);

        var second = new RunningSum(_folder.Path, available: 20);
        var job = await Client.SubmitAsync(second.Pipeline);
        await second.DrainAsync(job);
        var number = Path.GetFileName(newest)["checkpoint-".Length..].TrimStart('0');
        Assert.Contains($"Checkpoint {number} in {_folder.Path} cannot be used", job.Log);
        Assert.DoesNotContain(0, second.Committed.Values);
        Assert.Equal([190], second.StateTotal.Values);
    }

    [SkippableFact]
    public async Task A_second_job_on_a_folder_in_use_is_refused()
    {
        RunningSum first = new(_folder.Path, available: 10), second = new(_folder.Path, available: 20);
        var owner = await Client.SubmitAsync(first.Pipeline);
        await first.CatchUpAsync(owner);

        Assert.Contains(_folder.Path, await (await Client.SubmitAsync(second.Pipeline)).FailsAsync());

        first.Available = 20;
        await first.DrainAsync(owner);
        Assert.Equal([190], first.StateTotal.Values);
    }

    [SkippableFact]
    public async Task Old_files_are_removed()
    {
        var sum = new RunningSum(_folder.Path, available: 0);
        var job = await Client.SubmitAsync(sum.Pipeline);
        for (var available = 1; available <= 40; available++)
        {
            sum.Available = available;
            await sum.CatchUpAsync(job);
        }

        // Only the source still runs, and it writes no file. A checkpoint that has begun is completed, so the folder is now at rest.
        await job.CancelAsync();
        await job.EndsAsync(State.Cancelled);
        var manifests = Directory.GetFiles(_folder.Path, "checkpoint-*").Select(ReadManifest).OrderBy(manifest => manifest.Number).ToList();
        Assert.Equal(2, manifests.Count);
        Assert.Equal(manifests[0].Number + 1, manifests[1].Number);
        Assert.True(manifests[1].Number >= 40, $"There were only {manifests[1].Number} checkpoints.");

        var named = manifests.SelectMany(manifest => manifest.Files.Keys).Distinct().Order(StringComparer.Ordinal).ToList();
        var others = Directory.GetFileSystemEntries(_folder.Path)
            .Select(path => Path.GetFileName(path))
            .Where(name => name != "lock" && !name.StartsWith("checkpoint-", StringComparison.Ordinal));
        Assert.NotEmpty(named);
        Assert.Equal(named, others.Order(StringComparer.Ordinal));
    }

    private static Protocol.Manifest ReadManifest(string path)
    {
        const int HeaderBytes = 20;
        return Protocol.Manifest.Parser.ParseFrom(File.ReadAllBytes(path).AsSpan(HeaderBytes));
    }

    /// <summary>Runs a job until each of these counts is in a checkpoint, and cancels it.</summary>
    private async Task StopAfterAsync(params long[] counts)
    {
        var sum = new RunningSum(_folder.Path, available: 0);
        var job = await Client.SubmitAsync(sum.Pipeline);
        foreach (var count in counts)
        {
            sum.Available = count;
            await sum.CatchUpAsync(job);
        }

        await job.CancelAsync();
        await job.EndsAsync(State.Cancelled);
    }
}

/// <summary>Sums a stream twice: in user state, and in a window that only a drain closes.</summary>
internal sealed class RunningSum
{
    public const string StatefulName = "Keep the total";

    public RunningSum(string folder, long available, string statefulName = StatefulName)
    {
        var total = new BagCell<long>("total");
        (Available, Pipeline.Options["checkpoint_dir"]) = (available, folder);
        var ticks = Ticks = Pipeline.Ticks(tick => tick < Available);
        var keyed = ticks.Map(tick => ("k", tick)).WindowInto(Windowing.Fixed(1_000_000));
        (Read, Committed, WindowTotal) = (ticks.Collect(), ticks.Collect(onCommit: true), keyed.SumPerKey().Collect());
        StateTotal = keyed.ParDo(statefulName, new DoFn<(string, long Tick), long>(
            (pair, c) => c.Write(total, c.Read(total).Sum() + pair.Tick))
        { State = [total], OnWindowExpiration = c => c.Emit(c.Read(total).Single()) }).Collect();
    }

    public ScriptedPipeline Pipeline { get; } = new();

    public long Available { get; set; }

    public PCollection<long> Ticks { get; }

    public Collected<long> Read { get; }

    /// <summary>The ticks that this job has read and checkpointed.</summary>
    public Collected<long> Committed { get; }

    public Collected<long> StateTotal { get; }

    public Collected<(string, long)> WindowTotal { get; }

    public Task CatchUpAsync(SubmittedJob job) => job.UntilAsync(() => Committed.Values.Contains(Available - 1));

    public async Task DrainAsync(SubmittedJob job)
    {
        await CatchUpAsync(job);
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);
    }
}
