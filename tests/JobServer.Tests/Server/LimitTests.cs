using Google.Protobuf;
using Grpc.Core;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>The server's limits on sizes, counts and time. Each refusal names the flag that sets the limit.</summary>
public class LimitTests
{
    [Fact]
    public async Task A_pipeline_over_the_limit_is_refused_by_its_flags_name()
    {
        await using var server = await StartAsync("--max-pipeline-size=64k");
        var overLimit = OptionsOf("data=" + new string('x', 3 << 20));
        var underLimit = OptionsOf("data=" + new string('x', 60 << 10));

        var refusal = await RefusedAsync(StatusCode.ResourceExhausted, () => server.PrepareAsync(options: overLimit));

        Assert.StartsWith("The pipeline is 3m, over this server's limit of 64k (--max-pipeline-size).", refusal);
        await server.PrepareAsync(options: underLimit);
    }

    [Fact]
    public async Task By_default_a_pipeline_may_be_larger_than_web_servers_allow()
    {
        await using var server = await StartAsync();
        var pipeline = Pipeline();
        pipeline.Components.Transforms["t"].Spec = new() { Payload = ByteString.CopyFrom(new byte[33 << 20]) };

        var prepared = await server.PrepareAsync(pipeline);

        Assert.NotEmpty(prepared.PreparationId);
    }

    [Fact]
    public async Task Artifacts_over_the_limit_are_refused_and_removed()
    {
        await using var server = await StartAsync("--max-artifact-size=1k");
        var pipeline = Pipeline(Needing(FileArtifact("/a"), FileArtifact("/b")));
        var client = new StagingClient { Files = { ["/a"] = new string('a', 600), ["/b"] = new string('b', 600) } };

        var refusal = await RefusedAsync(StatusCode.ResourceExhausted, () => server.SubmitAsync(pipeline, client: client));

        Assert.Equal("With b, the job's artifacts are over this server's limit of 1k (--max-artifact-size).", refusal);
        Assert.Empty(server.StagedFiles);
    }

    [Fact]
    public async Task Jobs_beyond_the_limit_wait_in_order_with_a_warning_until_the_queue_is_full()
    {
        await using var server = await StartAsync("--max-running-jobs=1", "--max-waiting-jobs=3");
        var (_, running) = await server.StartJobAsync();
        var preparedEarly = await server.PrepareAsync();
        var first = await server.SubmitAsync();
        var second = await server.SubmitAsync();
        var third = await server.SubmitAsync();
        Assert.Contains("--max-waiting-jobs", await RefusedAsync(StatusCode.ResourceExhausted, () => server.PrepareAsync()));
        Assert.Contains("--max-waiting-jobs", await RefusedAsync(StatusCode.ResourceExhausted, () => server.RunAsync(preparedEarly)));

        // Cancelling a job that waits gives no other job its turn.
        Assert.Equal(State.Cancelled, await server.CancelAsync(first));
        Assert.Equal(State.Starting, await server.StateAsync(second));

        running.End();
        var secondRun = await server.Coordinators.RunOf(second);
        Assert.False(server.Coordinators.HasStarted(first));
        Assert.False(server.Coordinators.HasStarted(third));

        secondRun.End();
        Assert.Contains("--max-running-jobs", await server.OnlyMessageAsync(second));
        await server.Coordinators.RunOf(third);
    }

    [Fact]
    public async Task A_job_that_Run_refuses_for_lack_of_room_keeps_its_artifacts_and_can_be_run_later()
    {
        await using var server = await StartAsync("--max-running-jobs=1", "--max-waiting-jobs=0");
        var prepared = await server.PrepareAsync(Pipeline(Needing(FileArtifact("/a"))));
        await StagingClient.With("/a", "code").StageAsync(prepared);
        var other = await server.StartJobAsync();
        await RefusedAsync(StatusCode.ResourceExhausted, () => server.RunAsync(prepared));
        other.Run.End();
        await server.EndOfAsync(other.Id);

        var id = await server.RunAsync(prepared);

        var run = await server.Coordinators.RunOf(id);
        Assert.Equal("code", run.ContentOf(run.Dependencies()[0]));
    }

    [Fact]
    public async Task Preparations_are_limited_and_one_never_run_is_forgotten_with_its_files()
    {
        await using var server = await StartAsync("--max-preparations=1", "--preparation-timeout=1m");
        var prepared = await server.PrepareAsync(Pipeline(Needing(FileArtifact("/a"))));
        await StagingClient.With("/a", "a").StageAsync(prepared);
        Assert.Contains("--max-preparations", await RefusedAsync(StatusCode.ResourceExhausted, () => server.PrepareAsync()));

        server.Time.Advance(TimeSpan.FromSeconds(61));

        Assert.Empty(server.StagedFiles);
        Assert.Contains("--preparation-timeout", await RefusedAsync(StatusCode.NotFound, () => server.RunAsync(prepared)));
        await server.PrepareAsync();
    }

    [Fact]
    public async Task A_client_that_falls_silent_in_mid_staging_is_cut_off()
    {
        await using var server = await StartAsync("--preparation-timeout=1m");
        var pipeline = Pipeline(Needing(FileArtifact("/a")));
        var client = new StagingClient
        {
            Files = { ["/a"] = "a" },
            AfterChunk = async () =>
            {
                await server.WaitForPartialArtifactAsync();
                server.Time.Advance(TimeSpan.FromSeconds(61));
                await server.WaitForLogAsync("Staging failed");
                return true;
            },
        };

        var refusal = await RefusedAsync(StatusCode.Aborted, () => server.SubmitAsync(pipeline, client: client));

        Assert.Contains("fell silent", refusal);
        Assert.Empty(server.StagedFiles);
    }

    [Fact]
    public async Task Only_the_newest_messages_are_kept_with_every_state_and_the_failure()
    {
        await using var server = await StartAsync("--max-log-lines=3");
        var (id, run) = await server.StartJobAsync();
        for (var i = 1; i <= 10; i++)
        {
            run.Log(Severity.Info, $"line {i}");

            // The line is saved, so that the history has to drop it again later.
            server.Time.Advance(TimeSpan.FromSeconds(5));
        }

        run.Fail("the cause");
        await server.EndOfAsync(id);

        var stream = await server.StreamAsync(id);
        var texts = stream.Select(response => response.MessageResponse?.MessageText ?? response.StateResponse.State.ToString());
        const string Dropped = "7 earlier messages were dropped (--max-log-lines).";
        Assert.Equal(["Starting", "Running", Dropped, "line 8", "line 9", "line 10", "the cause", "Failed"], texts);
    }

    [Fact]
    public async Task Environments_that_nest_without_end_or_are_garbage_are_refused()
    {
        await using var server = await StartAsync();
        var deeplyNested = Docker();
        for (var depth = 0; depth < 50; depth++)
        {
            deeplyNested = AnyOf(deeplyNested);
        }

        var garbage = Docker();
        garbage.Payload = ByteString.CopyFrom(0x0a, 0xff);

        var refusal = await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(Pipeline(deeplyNested, garbage)));

        Assert.Contains("'env0' is malformed: its alternatives nest", refusal);
        Assert.Contains("'env1' is malformed", refusal);
    }
}
