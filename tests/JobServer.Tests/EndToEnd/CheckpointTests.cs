using Grpc.Core;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using Manifest = JobServer.Protocol.Manifest;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class CheckpointsOnEmbedded(EmbeddedServer server) : CheckpointTests(server);

[Collection(nameof(OnSpark))]
public sealed class CheckpointsOnSpark(SparkServer server) : CheckpointTests(server);

/// <summary>Stopping a <see cref="RunningSum"/> and resuming it from its checkpoints. The ticks 0 to 19 add up to 190.</summary>
public abstract class CheckpointTests(SharedServer server) : EngineTests(server), IDisposable
{
    private const string ManifestPrefix = "checkpoint-";
    private const int ManifestHeaderBytes = 20;

    private readonly TempFolder _folder = new();

    public void Dispose()
    {
        _folder.Dispose();
        GC.SuppressFinalize(this);
    }

    [SkippableFact]
    public async Task A_job_submitted_again_goes_on_with_its_state_windows_and_position()
    {
        await CheckpointAndCancelAsync(10);
        var resumed = new RunningSum(_folder.Path, availableTicks: 20);

        var job = await Client.SubmitAsync(resumed.Pipeline);
        await resumed.CatchUpAndDrainAsync(job);

        Assert.Equal(Numbers.Below(20)[10..], resumed.Committed.Sorted);
        Assert.Equal([190], resumed.StateTotal.Values);
        Assert.Equal([("k", 190)], resumed.WindowTotal.Values);
    }

    /// <summary>The job that wrote the checkpoint had read ticks 0 to 9. The transforms here must keep their names and order.</summary>
    [SkippableFact]
    public async Task A_checkpoint_of_format_1_resumes_with_its_state_timers_side_input_and_waiting_elements()
    {
        Repository.CopyReleased("checkpoint-1", _folder.Path);
        var sum = new RunningSum(_folder.Path, availableTicks: 20);

        // The table is complete in the checkpoint. The view of all ticks is ready only at the drain, so its readers are pushed back.
        var table = sum.Pipeline.Create(Numbers.Below(3).Select(key => (key, 10 * key)).ToArray()).AsMultimap();
        var allTicks = sum.Ticks.Map(tick => tick, "Side").AsIterable();
        var lookedUp = sum.Ticks
            .ParDo<long>("Look up", (tick, context) => context.Emit(context.Read(table, tick % 3).Single()), table)
            .Collect();
        var pushedBack = sum.Ticks
            .ParDo<(long, long)>("Wait", (tick, context) => context.Emit((tick, context.Read(allTicks).Sum())), allTicks)
            .Collect();

        var alarm = new TimerSpec("alarm");
        var setAlarm = new DoFn<(long, long), long>((_, context) => context.Set(alarm, 1_000))
        {
            Timers = [alarm],
            OnTimer = context => context.Emit(context.Key<long>()),
        };
        var firedKeys = sum.Ticks.Map(tick => (tick, tick), "Key").ParDo("Set", setAlarm).Collect();

        var job = await Client.SubmitAsync(sum.Pipeline);
        await sum.CatchUpAndDrainAsync(job);

        Assert.Equal(Numbers.Below(20)[10..], sum.Committed.Sorted);
        Assert.Equal([190], sum.StateTotal.Values);
        Assert.Equal([("k", 190)], sum.WindowTotal.Values);
        Assert.Equal([0, 0, 0, 10, 10, 10, 10, 20, 20, 20], lookedUp.Sorted);
        Assert.Equal(Numbers.Below(20).Select(tick => (tick, 190L)), pushedBack.Sorted);
        Assert.Equal(Numbers.Below(20), firedKeys.Sorted);
    }

    [SkippableFact]
    public async Task A_graph_that_does_not_fit_is_refused_and_the_checkpoint_is_kept()
    {
        await CheckpointAndCancelAsync(10);
        var renamed = new RunningSum(_folder.Path, availableTicks: 20, statefulName: "Another name");
        var unchanged = new RunningSum(_folder.Path, availableTicks: 20);

        var refusedJob = await Client.SubmitAsync(renamed.Pipeline);

        Assert.Contains(RunningSum.StatefulName, await refusedJob.FailsAsync());
        Assert.Empty(renamed.Committed.Values);

        var resumedJob = await Client.SubmitAsync(unchanged.Pipeline);
        await unchanged.CatchUpAndDrainAsync(resumedJob);

        Assert.Equal([190], unchanged.StateTotal.Values);
    }

    [SkippableTheory]
    [InlineData(0.0)]
    [InlineData(0.5)]
    public async Task A_torn_checkpoint_gives_way_to_the_one_before(double keptFraction)
    {
        await CheckpointAndCancelAsync(5, 10);
        var newest = Directory.GetFiles(_folder.Path, $"{ManifestPrefix}*", SearchOption.AllDirectories).Max(StringComparer.Ordinal)!;
        var bytes = await File.ReadAllBytesAsync(newest);
        await File.WriteAllBytesAsync(newest, bytes[..(int)(bytes.Length * keptFraction)]);
        var resumed = new RunningSum(_folder.Path, availableTicks: 20);

        var job = await Client.SubmitAsync(resumed.Pipeline);
        await resumed.CatchUpAndDrainAsync(job);

        var tornNumber = Path.GetFileName(newest)[ManifestPrefix.Length..].TrimStart('0');
        Assert.Contains($"Checkpoint {tornNumber} in {_folder.Path} cannot be used", job.Log);
        Assert.DoesNotContain(0, resumed.Committed.Values);
        Assert.Equal([190], resumed.StateTotal.Values);
    }

    [SkippableFact]
    public async Task A_second_job_on_a_folder_in_use_is_refused()
    {
        var first = new RunningSum(_folder.Path, availableTicks: 10);
        var second = new RunningSum(_folder.Path, availableTicks: 20);
        var firstJob = await Client.SubmitAsync(first.Pipeline);
        await first.CatchUpAsync(firstJob);

        var refusal = await Assert.ThrowsAsync<RpcException>(() => Client.SubmitAsync(second.Pipeline));

        Assert.Contains($"{_folder.Path} is in use by the job {firstJob.Id}", refusal.Status.Detail);

        first.AvailableTicks = 20;
        await first.CatchUpAndDrainAsync(firstJob);

        Assert.Equal([190], first.StateTotal.Values);
    }

    [SkippableFact]
    public async Task Old_files_are_removed()
    {
        // When the job is cancelled only its source still runs, and that writes no file. A checkpoint that has begun is completed, so the
        // folder is then at rest.
        await CheckpointAndCancelAsync(Numbers.Below(41)[1..]);

        var manifests = Directory.GetFiles(_folder.Path, $"{ManifestPrefix}*")
            .Select(ReadManifest)
            .OrderBy(manifest => manifest.Number)
            .ToList();
        Assert.Equal(2, manifests.Count);
        Assert.Equal(manifests[0].Number + 1, manifests[1].Number);
        Assert.True(manifests[1].Number >= 40, $"There were only {manifests[1].Number} checkpoints.");

        var namedFiles = manifests.SelectMany(manifest => manifest.Files.Keys).Distinct().Order(StringComparer.Ordinal).ToList();
        var dataFiles = Directory.GetFileSystemEntries(_folder.Path)
            .Select(path => Path.GetFileName(path))
            .Where(name => name != "lock" && !name.StartsWith(ManifestPrefix, StringComparison.Ordinal));
        Assert.NotEmpty(namedFiles);
        Assert.Equal(namedFiles, dataFiles.Order(StringComparer.Ordinal));
    }

    private static Manifest ReadManifest(string path) => Manifest.Parser.ParseFrom(File.ReadAllBytes(path).AsSpan(ManifestHeaderBytes));

    /// <summary>Runs a job until it has had a checkpoint with each of these numbers of ticks, and then cancels it.</summary>
    private async Task CheckpointAndCancelAsync(params long[] tickCounts)
    {
        var sum = new RunningSum(_folder.Path, availableTicks: 0);
        var job = await Client.SubmitAsync(sum.Pipeline);
        foreach (var tickCount in tickCounts)
        {
            sum.AvailableTicks = tickCount;
            await sum.CatchUpAsync(job);
        }

        await job.CancelAsync();
        await job.EndsAsync(State.Cancelled);
    }
}
