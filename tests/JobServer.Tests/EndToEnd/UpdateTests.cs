using System.Text.RegularExpressions;
using Grpc.Core;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using JobServer.Tests.Commands;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class UpdatesOnEmbedded(EmbeddedServer server) : UpdateTests(server);

[Collection(nameof(OnSpark))]
public sealed class UpdatesOnSpark(SparkServer server) : UpdateTests(server);

/// <summary>Savepoints and updates of a <see cref="RunningSum"/>. The ticks 0 to 19 add up to 190.</summary>
public abstract class UpdateTests(SharedServer server) : EngineTests(server), IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly string _jobName = $"sum-{Guid.NewGuid():N}";

    public void Dispose()
    {
        _folder.Dispose();
        GC.SuppressFinalize(this);
    }

    [SkippableTheory]
    [InlineData("a", "a")]
    [InlineData("a", "b")]
    [InlineData("a", null)]
    [InlineData(null, "b")]
    [InlineData(null, null)]
    public async Task An_update_takes_over_the_state_exactly(string? oldFolder, string? newFolder)
    {
        var oldJob = await StartAsync(Sum(oldFolder, availableTicks: 10));
        var renamed = Sum(newFolder, availableTicks: 20, statefulName: "Renamed");
        renamed.Pipeline.Options["transform_name_mapping"] = $$"""{"{{RunningSum.StatefulName}}": "Renamed"}""";

        var newJob = await UpdateAsync(renamed);
        await oldJob.EndsAsync(State.Updated);

        await AssertGoesOnFromTickTenAsync(renamed, newJob);
        Assert.Matches($"taken over from {oldJob.Id}. The stream paused for [0-9]+ ms", newJob.Log);
        Assert.Empty(Directory.GetDirectories(Server.Folder["data"], newJob.Id, SearchOption.AllDirectories));
    }

    [SkippableFact]
    public async Task An_update_that_cannot_work_leaves_the_job_running()
    {
        var sum = Sum("a", availableTicks: 10);
        var job = await StartAsync(sum);
        await SavepointAsync(job, "taken");

        var misfit = await Assert.ThrowsAsync<RpcException>(() => UpdateAsync(Sum("a", availableTicks: 20, statefulName: "Renamed")));
        Directory.CreateDirectory(_folder["used"]);
        File.Copy(_folder["taken/savepoint"], _folder["used/checkpoint-000000000001"]);
        var onUsedFolder = await UpdateAsync(Sum("used", availableTicks: 20));

        Assert.Contains($"'{RunningSum.StatefulName}' is in the checkpoint, but not in the pipeline", misfit.Status.Detail);
        Assert.Contains("already holds saved state", await onUsedFolder.FailsAsync());
        sum.AvailableTicks = 20;
        await sum.CatchUpAndDrainAsync(job);
        Assert.Equal([190], sum.StateTotal.Values);
    }

    [SkippableFact]
    public async Task The_state_outlives_an_update_that_fails_after_the_hand_over()
    {
        var oldJob = await StartAsync(Sum(folder: null, availableTicks: 10));
        var broken = Sum(folder: null, availableTicks: 20);
        broken.Ticks.ParDo("Break", Library.Fail<long>("A bug"));
        broken.Pipeline.Options["number_of_execution_retries"] = 0;

        var failure = await (await UpdateAsync(broken)).FailsAsync();
        await oldJob.EndsAsync(State.Updated);

        var mended = Sum(folder: null, availableTicks: 20);
        mended.Pipeline.Options["savepoint_path"] = Regex.Match(failure, "savepoint_path=(.*)").Groups[1].Value;
        await AssertGoesOnFromTickTenAsync(mended, await Client.SubmitAsync(mended.Pipeline));
    }

    [SkippableFact]
    public async Task An_update_mends_a_job_that_is_backing_off_without_waiting_for_its_retry()
    {
        var broken = Sum("a", availableTicks: 10);
        broken.Ticks.ParDo<long>("Parse", (tick, _) => ArgumentOutOfRangeException.ThrowIfGreaterThanOrEqual(tick, 10));
        broken.Pipeline.Options["execution_retry_delay"] = 3_600_000;
        var oldJob = await StartAsync(broken);
        broken.AvailableTicks = 20;
        await oldJob.UntilAsync(() => oldJob.Log.Contains("The round is tried again in 3600 s"));

        var mended = Sum("a", availableTicks: 20);
        var newJob = await UpdateAsync(mended);

        await oldJob.EndsAsync(State.Updated);
        await AssertGoesOnFromTickTenAsync(mended, newJob);
    }

    [SkippableFact]
    public async Task An_update_first_processes_waiting_elements_for_which_the_new_pipeline_has_no_place()
    {
        var old = Sum("a", availableTicks: long.MaxValue);
        var passOn = new DoFn<long, long>((tick, context) => context.Emit(tick)) { StableInput = true };
        var stable = old.Ticks.ParDo("Stable", passOn).Collect();
        old.Pipeline.Options["max_records_per_batch"] = 10;
        var oldJob = await Client.SubmitAsync(old.Pipeline);
        await oldJob.UntilAsync(() => stable.Values.Count > 0);

        await UpdateAsync(Sum("a", availableTicks: 0));
        await oldJob.EndsAsync(State.Updated);

        Assert.Equal(old.Read.Sorted, stable.Sorted);
    }

    [SkippableTheory]
    [InlineData("a")]
    [InlineData(null)]
    public async Task A_savepoint_is_complete_by_itself_and_is_never_changed(string? folder)
    {
        var first = Sum(folder, availableTicks: 10);
        LookUp(first, first.Pipeline.Create(7L));
        var firstJob = await StartAsync(first);
        await SavepointAsync(firstJob, "saved");
        var files = Contents(_folder["saved"]);
        Assert.Contains("already has files", await SavepointAsync(firstJob, "saved", expectedStatus: 1));
        await firstJob.CancelAsync();
        await firstJob.EndsAsync(State.Cancelled);

        var second = Sum("b", availableTicks: 20);
        var lookedUp = LookUp(second, second.Pipeline.Create(7L));
        second.Pipeline.Options["savepoint_path"] = _folder["saved"];
        await AssertGoesOnFromTickTenAsync(second, await Client.SubmitAsync(second.Pipeline));
        Assert.Equal(Enumerable.Repeat(7L, 10), lookedUp.Values);

        // The job's own checkpoint is of a drained job, so it does nothing. From the savepoint it would read ten ticks again.
        var again = await Client.SubmitAsync(second.Pipeline);
        await again.EndsAsync(State.Drained);
        Assert.Equal(10, second.Committed.Values.Count);

        var misuse = await Assert.ThrowsAsync<RpcException>(() => Client.SubmitAsync(Sum("saved", availableTicks: 20).Pipeline));
        Assert.Contains("holds a savepoint", misuse.Status.Detail);
        Assert.Equal(files, Contents(_folder["saved"]));
    }

    [SkippableFact]
    public async Task A_new_side_input_on_a_finished_Create_is_filled_and_the_old_one_is_not_doubled()
    {
        var old = Sum("a", availableTicks: 10);
        LookUp(old, old.Pipeline.Create(1L, 2L).Reshuffle());
        await StartAsync(old);
        var changed = Sum("a", availableTicks: 20);
        var table = changed.Pipeline.Create(1L, 2L).Reshuffle();
        var oldSums = LookUp(changed, table);
        var newSums = LookUp(changed, table.Map(number => 10 * number, "Scale"), "New look-up");

        await AssertGoesOnFromTickTenAsync(changed, await UpdateAsync(changed));

        Assert.Equal(Enumerable.Repeat(3L, 10), oldSums.Values);
        Assert.Equal(Enumerable.Repeat(30L, 10), newSums.Values);
    }

    [SkippableFact]
    public async Task A_savepoint_that_is_missing_or_incomplete_is_named()
    {
        await SavepointAsync(await StartAsync(Sum(folder: null, availableTicks: 10)), "saved");
        var lost = Directory.GetFiles(_folder["saved"], "*.state")[0];
        File.Delete(lost);

        foreach (var (path, reason) in new[] { ("saved", Path.GetFileName(lost)), ("none", "holds no complete savepoint") })
        {
            var sum = Sum(folder: null, availableTicks: 20);
            sum.Pipeline.Options["savepoint_path"] = _folder[path];
            var job = await Client.SubmitAsync(sum.Pipeline);
            Assert.Contains(reason, await job.FailsAsync());
        }
    }

    private static Collected<long> LookUp(RunningSum sum, PCollection<long> table, string name = "Look up")
    {
        var view = table.AsIterable();
        return sum.Ticks.ParDo<long>(name, (_, context) => context.Emit(context.Read(view).Sum()), view).Collect();
    }

    private static List<string> Contents(string folder) =>
        [.. Directory.GetFiles(folder).Order().Select(path => $"{path} {Convert.ToHexString(File.ReadAllBytes(path))}")];

    private static async Task AssertGoesOnFromTickTenAsync(RunningSum sum, SubmittedJob job)
    {
        await sum.CatchUpAndDrainAsync(job);
        Assert.Equal(Numbers.Below(20)[10..], sum.Read.Sorted);
        Assert.Equal([190], sum.StateTotal.Values);
        Assert.Equal([("k", 190)], sum.WindowTotal.Values);
    }

    /// <param name="folder">The name of the job's checkpoint folder, or null for a job without checkpoints.</param>
    private RunningSum Sum(string? folder, long availableTicks, string statefulName = RunningSum.StatefulName)
    {
        var sum = new RunningSum(folder is null ? "" : _folder[folder], availableTicks, statefulName);
        sum.Pipeline.Options["job_name"] = _jobName;
        return sum;
    }

    private async Task<SubmittedJob> StartAsync(RunningSum sum)
    {
        var job = await Client.SubmitAsync(sum.Pipeline);
        await sum.CatchUpAsync(job);
        return job;
    }

    private Task<SubmittedJob> UpdateAsync(RunningSum sum)
    {
        sum.Pipeline.Options["update"] = true;
        return Client.SubmitAsync(sum.Pipeline);
    }

    private Task<string> SavepointAsync(SubmittedJob job, string folder, int expectedStatus = 0) =>
        Cli.RunAsync(expectedStatus, ["savepoint", job.Id, _folder[folder], "--server", $"{Server.Ui}"]);
}
