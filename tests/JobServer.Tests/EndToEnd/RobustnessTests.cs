using System.Security.Cryptography;
using Grpc.Core;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using Xunit.Abstractions;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

/// <summary>What goes wrong with one job leaves the server and the other jobs as they were. Each test has a server of its own.</summary>
public sealed class RobustnessTests(ITestOutputHelper output)
{
    private const int ConcurrentJobs = 20;

    private enum PlannedEnd
    {
        Done,
        Failed,
        CancelledAtOnce,
        CancelledWhileRunning,
    }

    [SkippableFact]
    public async Task A_thousand_jobs_each_end_in_the_right_state_and_leave_nothing_behind()
    {
        Skip.IfNot(OperatingSystem.IsLinux(), "It counts descriptors in /proc.");
        await using var server = await ServerProcess.StartAsync();
        await RunMixedJobsAsync(server.Client, 20);
        await Eventually.TrueAsync(() => server.Client.Pool.LiveWorkers == 0);
        var before = ResourceCounts.Of(server);

        await RunMixedJobsAsync(server.Client, 1000);

        await Eventually.TrueAsync(() => server.Client.Pool.LiveWorkers == 0);
        try
        {
            await Eventually.TrueAsync(() => ResourceCounts.Of(server).ShowsNoLeakSince(before));
        }
        finally
        {
            output.WriteLine($"Before: {before}\nAfter: {ResourceCounts.Of(server)}");
        }
    }

    [SkippableFact]
    public async Task A_full_disk_fails_the_job_that_filled_it()
    {
        using var disk = new TempFolder();
        await using var server = await StartOnSmallDiskAsync(disk);
        var shufflesTooMuch = new ScriptedPipeline();
        shufflesTooMuch.Range(50_000).Map(number => (number, RandomNumberGenerator.GetBytes(2048))).GroupByKey().Map(group => group.Key);
        var stagesTooMuch = new ScriptedPipeline { Artifacts = { ["model.bin"] = new byte[32 << 20] } };
        stagesTooMuch.Create(1L);

        var job = await server.Client.SubmitAsync(shufflesTooMuch);
        var jobError = await job.FailsAsync();
        var stagingError = await Assert.ThrowsAsync<RpcException>(() => server.Client.SubmitAsync(stagesTooMuch));

        Assert.Contains("No space left", jobError);
        Assert.Contains(disk.Path, jobError);
        Assert.Contains("No space left", stagingError.Status.Detail);
        await RunMixedJobsAsync(server.Client, 10);
    }

    [Fact]
    public async Task A_client_that_vanishes_while_staging_or_never_reads_harms_no_other()
    {
        await using var server = await ServerProcess.StartAsync();

        await AssertAbandonedStagingIsRefusedAndRemovedAsync(server);

        // This job logs 10 MB once a second client has opened its message stream, which that client then never reads.
        using var streamOpened = new ManualResetEventSlim();
        var logsMuch = new ScriptedPipeline();
        logsMuch.Impulse()
            .FlatMap(_ => Numbers.Below(streamOpened.Wait(Eventually.Deadline) ? 5000 : 0))
            .ParDo("Chat", Library.Log<long>(new string('x', 2000)));
        var job = await server.Client.SubmitAsync(logsMuch);
        await using var stalledClient = await JobClient.ConnectAsync(server.Address);
        using var unreadStream = stalledClient.Jobs.GetMessageStream(new() { JobId = job.Id });
        await unreadStream.ResponseHeadersAsync;
        streamOpened.Set();

        await job.EndsAsync(State.Done);
        await RunMixedJobsAsync(server.Client, 10);
    }

    /// <summary>Starts a server in a mount namespace of its own, where the folder is a 24 MB disk that holds all of its files.</summary>
    private static async Task<ServerProcess> StartOnSmallDiskAsync(TempFolder disk)
    {
        const string MountAndExecute = """mount -t tmpfs -o size=24m small "$0" && export TMPDIR="$0" && exec "$@" """;
        string[] launcher = ["unshare", "--mount", "sh", "-c", MountAndExecute, disk.Path];
        using (var probe = new TestProcess("env", [.. launcher, "true"]))
        {
            var exitCode = await probe.WaitAsync();
            Skip.If(exitCode != 0, $"A small private disk cannot be mounted here: {probe.Output}");
        }

        string[] flags = ["--memory-limit=8m", $"--data-dir={disk["data"]}", $"--artifacts-dir={disk["artifacts"]}"];
        return await ServerProcess.StartThroughAsync(launcher, flags);
    }

    private static async Task AssertAbandonedStagingIsRefusedAndRemovedAsync(ServerProcess server)
    {
        var pipeline = new ScriptedPipeline { Artifacts = { ["big.bin"] = new byte[8 << 20] } };
        pipeline.Create(1L);
        var prepared = await server.Client.PrepareAsync(pipeline);

        await JobClient.StageAsync(prepared, pipeline.Artifacts, vanishAfterChunks: 3);
        var refusal = await Assert.ThrowsAsync<RpcException>(
            async () => await server.Client.Jobs.RunAsync(new() { PreparationId = prepared.PreparationId }));

        Assert.Contains("stag", refusal.Status.Detail, StringComparison.OrdinalIgnoreCase);
        await Eventually.TrueAsync(() => HasOnlySmallFiles(server.Folder["artifacts"]));
    }

    private static bool HasOnlySmallFiles(string folder)
    {
        var files = Directory.GetFiles(folder, "*", SearchOption.AllDirectories);
        return files.All(file => new FileInfo(file) is { Exists: true, Length: < 1024 });
    }

    /// <summary>Runs jobs side by side, and asserts that each ends as planned. A tenth fail, and a tenth are cancelled.</summary>
    private static Task RunMixedJobsAsync(JobClient client, int count)
    {
        var options = new ParallelOptions { MaxDegreeOfParallelism = ConcurrentJobs };
        return Parallel.ForAsync(0, count, options, async (index, _) => await RunJobAsync(client, index));
    }

    private static PlannedEnd PlannedEndOf(int jobIndex) => (jobIndex % 20) switch
    {
        3 or 13 => PlannedEnd.Failed,
        7 => PlannedEnd.CancelledAtOnce,
        17 => PlannedEnd.CancelledWhileRunning,
        _ => PlannedEnd.Done,
    };

    private static async Task RunJobAsync(JobClient client, int index)
    {
        var plannedEnd = PlannedEndOf(index);
        var started = false;
        var pipeline = new ScriptedPipeline();
        var sums = pipeline.Create(("k", (long)index), ("k", 1L)).SumPerKey().ParDo<long>("Decide", Decide).Collect();

        var job = await client.SubmitAsync(pipeline);

        switch (plannedEnd)
        {
            case PlannedEnd.Done:
                await job.EndsAsync(State.Done);
                Assert.Equal([index + 1], sums.Values);
                break;
            case PlannedEnd.Failed:
                Assert.Contains($"job {index} is unlucky", await job.FailsAsync());
                break;
            default:
                await job.UntilAsync(() => started || plannedEnd == PlannedEnd.CancelledAtOnce);
                await job.CancelAsync();
                await job.EndsAsync(State.Cancelled);
                break;
        }

        void Decide((string Key, long Value) sum, Context<long> context)
        {
            started = true;
            if (plannedEnd == PlannedEnd.Failed)
            {
                throw new InvalidOperationException($"job {index} is unlucky");
            }

            if (plannedEnd != PlannedEnd.Done)
            {
                context.Stopping.WaitHandle.WaitOne();
            }

            context.Emit(sum.Value);
        }
    }

    /// <summary>The server's resources that can be counted exactly. Its memory is measured by the benchmark of many jobs.</summary>
    private sealed record ResourceCounts(int Threads, int Descriptors, int Sockets, int Files)
    {
        /// <summary>The runtime's own threads come and go, and it keeps each library that it loads open. A leak would be 1,000.</summary>
        private const int RuntimeAllowance = 50;

        public static ResourceCounts Of(ServerProcess server)
        {
            var process = server.Child.Process;
            process.Refresh();
            var descriptors = Directory.GetFileSystemEntries($"/proc/{process.Id}/fd");
            var targets = descriptors.Select(descriptor => new FileInfo(descriptor).LinkTarget ?? "");
            var sockets = targets.Count(target => target.StartsWith("socket:", StringComparison.Ordinal));
            var files = Directory.GetFileSystemEntries(server.Folder.Path, "*", SearchOption.AllDirectories);
            return new ResourceCounts(process.Threads.Count, descriptors.Length, sockets, files.Length);
        }

        public bool ShowsNoLeakSince(ResourceCounts before) =>
            Sockets <= before.Sockets
            && Files <= before.Files
            && Descriptors < before.Descriptors + RuntimeAllowance
            && Threads < before.Threads + RuntimeAllowance;
    }
}
