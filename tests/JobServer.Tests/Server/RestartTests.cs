using JobServer.Testing;
using JobServer.Testing.Sdk;
using JobServer.Testing.SdkHarness;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>Real jobs on a real process, which a signal ends.</summary>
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
        var seen = new System.Collections.Concurrent.ConcurrentQueue<long>();
        var streaming = new ScriptedPipeline { Options = { ["checkpoint_dir"] = server.Folder["checkpoints"], ["batch_interval_millis"] = 20 }, Artifacts = { ["code"] = [1, 2, 3] } };
        var source = new DoFn<byte[], long>((_, c) =>
        {
            foreach (var number in c.Claims(next => next < Volatile.Read(ref available)))
            {
                c.OnCommit(() => seen.Enqueue(number));
            }
        })
        { Restriction = _ => new(0, Offsets.Endless), Unbounded = true, Finalizes = true };
        streaming.Impulse().ParDo("Numbers", source);

        // Its harness is in a pool that outlives the server's client.
        var resumable = await server.Client.SubmitAsync(streaming, graph => graph.Components.Environments.Values.Single().Payload = Environments.External(pool.Address).Payload);
        await resumable.UntilAsync(() => seen.Count == 100);

        var hanging = new ScriptedPipeline { Artifacts = { ["other"] = [4] } };
        hanging.Create(1L).ParDo("Hang", Library.Hang<long>(server.Folder["hanging"]));
        var cutShort = await server.Client.SubmitAsync(hanging);
        await cutShort.UntilAsync(() => File.Exists(server.Folder["hanging"]));

        var counting = new ScriptedPipeline();
        counting.Create(1L, 2L, 3L).ParDo("Count", Library.Count<long>("numbers"));
        var done = await server.Client.RunAsync(counting);
        await server.RestartAsync(signal);

        SubmittedJob Again(SubmittedJob job) => new(server.Client.Jobs, job.Id);
        await Again(done).EndsAsync(State.Done);
        Assert.Equal(3, await Again(done).CounterAsync("numbers"));
        Assert.Contains(reason, await Again(cutShort).FailsAsync());
        Assert.Equal([1, 2, 3], File.ReadAllBytes(Assert.Single(Directory.GetFiles(server.Folder["artifacts"], "*", SearchOption.AllDirectories))));

        var resumed = Again(resumable);
        Volatile.Write(ref available, 150);
        await resumed.UntilAsync(() => seen.Count >= 150);
        await resumed.DrainAsync();
        await resumed.EndsAsync(State.Drained);
        Assert.Equal(Enumerable.Range(0, 150).Select(number => (long)number), seen.Order());
    }

    [Fact]
    public async Task SIGTERM_exits_with_success_and_leaves_no_harness_or_working_file()
    {
        await using var server = await ServerProcess.StartAsync();
        var pipeline = new ScriptedPipeline(Environments.Process()) { Artifacts = { ["code"] = [1] } };
        pipeline.Create(1L).ParDo("Hang", Library.Hang<long>(server.Folder["pid"]));
        var job = await server.Client.SubmitAsync(pipeline);
        await job.UntilAsync(() => File.Exists(server.Folder["pid"]));
        using var harness = System.Diagnostics.Process.GetProcessById(int.Parse(File.ReadAllText(server.Folder["pid"]), System.Globalization.CultureInfo.InvariantCulture));

        server.Child.Signal("TERM");
        Assert.Contains("was stopped", await job.FailsAsync());
        Assert.Equal(0, await server.Child.WaitAsync());
        Assert.True(harness.HasExited);
        Assert.Equal(["history.db", "server.lock"], Directory.GetFileSystemEntries(server.Folder["data"]).Select(Path.GetFileName).Order());
        Assert.Empty(Directory.GetFileSystemEntries(server.Folder["artifacts"]));
    }
}
