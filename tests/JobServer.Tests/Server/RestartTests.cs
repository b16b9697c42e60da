using System.Collections.Concurrent;
using System.Diagnostics;
using System.Globalization;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using JobServer.Testing.SdkHarness;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>Real jobs on a real server process, which a signal ends.</summary>
public class RestartTests
{
    [Theory]
    [InlineData("KILL", "crashed, or was killed")]
    [InlineData("TERM", "was stopped")]
    public async Task Finished_jobs_stay_a_streaming_one_resumes_and_the_rest_fail_with_the_reason(string signal, string reason)
    {
        await using var server = await ServerProcess.StartAsync("--slots=4");
        await using var pool = await WorkerPool.StartAsync();
        var available = 100L;
        var committed = new ConcurrentQueue<long>();
        var streaming = await SubmitStreamingJobAsync(server, pool, () => Volatile.Read(ref available), committed);
        await streaming.UntilAsync(() => committed.Count == 100);
        var hanging = await StartHangingJobAsync(server);
        var counting = new ScriptedPipeline();
        counting.Create(1L, 2L, 3L).ParDo("Count", Library.Count<long>("numbers"));
        var done = await server.Client.RunAsync(counting);

        await server.RestartAsync(signal);
        done = new SubmittedJob(server.Client.Jobs, done.Id);
        hanging = new SubmittedJob(server.Client.Jobs, hanging.Id);
        streaming = new SubmittedJob(server.Client.Jobs, streaming.Id);

        await done.EndsAsync(State.Done);
        Assert.Equal(3, await done.CounterAsync("numbers"));
        Assert.Contains(reason, await hanging.FailsAsync());

        // Only the streaming job's artifact is left.
        var artifact = Assert.Single(Directory.GetFiles(server.Folder["artifacts"], "*", SearchOption.AllDirectories));
        Assert.Equal([1, 2, 3], File.ReadAllBytes(artifact));

        // That job goes on where it was, so each number is committed exactly once.
        Volatile.Write(ref available, 150);
        await streaming.UntilAsync(() => committed.Count >= 150);
        await streaming.DrainAsync();
        await streaming.EndsAsync(State.Drained);
        Assert.Equal(Enumerable.Range(0, 150).Select(number => (long)number), committed.Order());
    }

    [Fact]
    public async Task SIGTERM_exits_with_success_and_leaves_no_harness_or_working_file()
    {
        await using var server = await ServerProcess.StartAsync();
        var pidFile = server.Folder["pid"];
        var pipeline = new ScriptedPipeline(Environments.Process()) { Artifacts = { ["code"] = [1] } };
        pipeline.Create(1L).ParDo("Hang", Library.Hang<long>(pidFile));
        var job = await server.Client.SubmitAsync(pipeline);
        await job.UntilAsync(() => File.Exists(pidFile));
        using var harness = Process.GetProcessById(int.Parse(File.ReadAllText(pidFile), CultureInfo.InvariantCulture));

        server.Child.Signal("TERM");

        Assert.Contains("was stopped", await job.FailsAsync());
        Assert.Equal(0, await server.Child.WaitAsync());
        Assert.True(harness.HasExited);
        Assert.Equal(["history.db", "server.lock"], Directory.GetFileSystemEntries(server.Folder["data"]).Select(Path.GetFileName).Order());
        Assert.Empty(Directory.GetFileSystemEntries(server.Folder["artifacts"]));
    }

    /// <summary>Submits a job with checkpoints whose source reads the numbers from 0, as they become available.</summary>
    /// <param name="committed">Gets each number when its bundle is finalized.</param>
    private static async Task<SubmittedJob> SubmitStreamingJobAsync(
        ServerProcess server, WorkerPool pool, Func<long> available, ConcurrentQueue<long> committed)
    {
        var source = new DoFn<byte[], long>((_, context) =>
        {
            foreach (var number in context.Claims(next => next < available()))
            {
                context.OnCommit(() => committed.Enqueue(number));
            }
        })
        {
            Restriction = _ => new(0, Offsets.Endless),
            Unbounded = true,
            Finalizes = true,
        };
        var pipeline = new ScriptedPipeline
        {
            Options = { ["checkpoint_dir"] = server.Folder["checkpoints"], ["batch_interval_millis"] = 20 },
            Artifacts = { ["code"] = [1, 2, 3] },
        };
        pipeline.Impulse().ParDo("Numbers", source);

        // The client's own worker pool ends with the first server, so the job uses one that outlives it.
        return await server.Client.SubmitAsync(pipeline, graph =>
        {
            var environment = graph.Components.Environments.Values.Single();
            environment.Payload = Environments.External(pool.Address).Payload;
        });
    }

    private static async Task<SubmittedJob> StartHangingJobAsync(ServerProcess server)
    {
        var pipeline = new ScriptedPipeline { Artifacts = { ["other"] = [4] } };
        pipeline.Create(1L).ParDo("Hang", Library.Hang<long>(server.Folder["hanging"]));
        var job = await server.Client.SubmitAsync(pipeline);
        await job.UntilAsync(() => File.Exists(server.Folder["hanging"]));
        return job;
    }
}
