using Grpc.Core;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using Xunit.Abstractions;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

/// <summary>What goes wrong with one job leaves the server and the other jobs as they were.</summary>
public sealed class RobustnessTests(ITestOutputHelper output)
{
    [SkippableFact]
    public async Task A_thousand_jobs_each_end_in_the_right_state_and_leave_nothing_behind()
    {
        Skip.IfNot(OperatingSystem.IsLinux(), "It counts descriptors in /proc.");
        await using var server = await ServerProcess.StartAsync();
        await RunManyAsync(server.Client, 20);
        await Eventually.TrueAsync(() => server.Client.Pool.LiveWorkers == 0);
        var before = Usage.Of(server);

        await RunManyAsync(server.Client, 1000);

        await Eventually.TrueAsync(() => server.Client.Pool.LiveWorkers == 0);
        try
        {
            // The runtime's own threads come and go, and it keeps each library that it loads open. A leak would be a thousand.
            await Eventually.TrueAsync(() => Usage.Of(server) is var now && now.Sockets <= before.Sockets && now.Files <= before.Files && now.Descriptors < before.Descriptors + 50 && now.Threads < before.Threads + 50);
        }
        finally
        {
            output.WriteLine($"Before: {before}\nAfter: {Usage.Of(server)}");
        }
    }

    [SkippableFact]
    public async Task A_full_disk_fails_the_job_that_filled_it()
    {
        using var disk = new TempFolder();
        string[] onSmallDisk = ["unshare", "--mount", "sh", "-c", """mount -t tmpfs -o size=24m small "$0" && export TMPDIR="$0" && exec "$@" """, disk.Path];
        using (var probe = new TestProcess("env", [.. onSmallDisk, "true"]))
        {
            Skip.If(await probe.WaitAsync() != 0, $"A small private disk cannot be mounted here: {probe.Output}");
        }

        await using var server = await ServerProcess.StartThroughAsync(onSmallDisk, "--memory-limit=8m", $"--data-dir={disk["data"]}", $"--artifacts-dir={disk["artifacts"]}");
        var greedy = new ScriptedPipeline();
        greedy.Range(50_000).Map(n => (n, System.Security.Cryptography.RandomNumberGenerator.GetBytes(2048))).GroupByKey().Map(group => group.Key);
        var error = await (await server.Client.SubmitAsync(greedy)).FailsAsync();
        Assert.Contains("No space left", error);
        Assert.Contains(disk.Path, error);

        var stagesTooMuch = new ScriptedPipeline { Artifacts = { ["model.bin"] = new byte[32 << 20] } };
        stagesTooMuch.Create(1L);
        Assert.Contains("No space left", (await Assert.ThrowsAsync<RpcException>(() => server.Client.SubmitAsync(stagesTooMuch))).Status.Detail);

        await RunManyAsync(server.Client, 10);
    }

    [Fact]
    public async Task A_client_that_vanishes_while_staging_or_never_reads_harms_no_other()
    {
        await using var server = await ServerProcess.StartAsync();
        var client = server.Client;
        var halfStaged = new ScriptedPipeline { Artifacts = { ["big.bin"] = new byte[8 << 20] } };
        halfStaged.Create(1L);
        var prepared = await client.PrepareAsync(halfStaged);
        await JobClient.StageAsync(prepared, halfStaged.Artifacts, vanishAfterChunks: 3);
        var refusal = await Assert.ThrowsAsync<RpcException>(async () => await client.Jobs.RunAsync(new() { PreparationId = prepared.PreparationId }));
        Assert.Contains("stag", refusal.Status.Detail, StringComparison.OrdinalIgnoreCase);
        await Eventually.TrueAsync(() => Directory.GetFiles(server.Folder["artifacts"], "*", SearchOption.AllDirectories).All(file => new FileInfo(file) is { Exists: true, Length: < 1024 }));

        using var listening = new ManualResetEventSlim();
        var chatty = new ScriptedPipeline();
        chatty.Impulse().FlatMap(_ => Shorthands.Numbers(listening.Wait(Eventually.Deadline) ? 5000 : 0)).ParDo("Chat", Library.Log<long>(new string('x', 2000)));
        var job = await client.SubmitAsync(chatty);
        await using var deaf = await JobClient.ConnectAsync(server.Address);
        using var unread = deaf.Jobs.GetMessageStream(new() { JobId = job.Id });
        await unread.ResponseHeadersAsync;
        listening.Set();

        await job.EndsAsync(State.Done);
        await RunManyAsync(client, 10);
    }

    /// <summary>Twenty at a time. A tenth fail, and a tenth are cancelled: some at once, and some when they are running.</summary>
    private static Task RunManyAsync(JobClient client, int count) => Parallel.ForAsync(0, count, new ParallelOptions { MaxDegreeOfParallelism = 20 }, async (i, _) =>
    {
        var (pipeline, started) = (new ScriptedPipeline(), false);
        var sums = pipeline.Create(("k", (long)i), ("k", 1L)).SumPerKey().ParDo<long>("Decide", (sum, c) =>
        {
            started = true;
            c.Stopping.WaitHandle.WaitOne(i % 10 == 7 ? Timeout.Infinite : 0);
            c.Emit(i % 10 == 3 ? throw new InvalidOperationException($"job {i} is unlucky") : sum.Value);
        }).Collect();
        var job = await client.SubmitAsync(pipeline);
        switch (i % 10)
        {
            case 3:
                Assert.Contains($"job {i} is unlucky", await job.FailsAsync());
                break;
            case 7:
                await job.UntilAsync(() => started || i % 20 == 7);
                await job.CancelAsync();
                await job.EndsAsync(State.Cancelled);
                break;
            default:
                await job.EndsAsync(State.Done);
                Assert.Equal([i + 1], sums.Values);
                break;
        }
    });

    /// <summary>What can be counted exactly. The benchmark of many jobs measures memory.</summary>
    private sealed record Usage(int Threads, int Descriptors, int Sockets, int Files)
    {
        public static Usage Of(ServerProcess server)
        {
            var process = server.Child.Process;
            process.Refresh();
            var open = Directory.GetFileSystemEntries($"/proc/{process.Id}/fd").Select(descriptor => new FileInfo(descriptor).LinkTarget ?? "").ToList();
            return new(
                process.Threads.Count,
                open.Count,
                open.Count(target => target.StartsWith("socket:", StringComparison.Ordinal)),
                Directory.GetFileSystemEntries(server.Folder.Path, "*", SearchOption.AllDirectories).Length);
        }
    }
}
