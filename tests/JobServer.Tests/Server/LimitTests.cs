using Grpc.Core;
using JobServer.Testing;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

public class LimitTests
{
    [Fact]
    public async Task A_pipeline_over_the_limit_is_refused_by_its_flags_name()
    {
        await using var server = await StartAsync("--max-pipeline-size=64k");
        var refusal = await RefusedAsync(StatusCode.ResourceExhausted, () => server.PrepareAsync(options: OptionsOf("data=" + new string('x', 3 << 20))));
        Assert.StartsWith("The pipeline is 3m, over this server's limit of 64k (--max-pipeline-size).", refusal);
        await server.PrepareAsync(options: OptionsOf("data=" + new string('x', 60 << 10)));
    }

    [Fact]
    public async Task By_default_a_pipeline_may_be_larger_than_web_servers_allow()
    {
        await using var server = await StartAsync();
        var pipeline = Pipeline();
        pipeline.Components.Transforms["t"].Spec = new() { Payload = Google.Protobuf.ByteString.CopyFrom(new byte[33 << 20]) };
        Assert.NotEmpty((await server.PrepareAsync(pipeline)).PreparationId);
    }

    [Fact]
    public async Task Artifacts_over_the_limit_are_refused_and_removed()
    {
        await using var server = await StartAsync("--max-artifact-size=1k");
        var client = new StagingClient { Files = { ["/a"] = new string('a', 600), ["/b"] = new string('b', 600) } };
        var refusal = await RefusedAsync(StatusCode.ResourceExhausted, () => server.SubmitAsync(Pipeline(Needing(FileArtifact("/a"), FileArtifact("/b"))), client: client));
        Assert.Equal("With b, the job's artifacts are over this server's limit of 1k (--max-artifact-size).", refusal);
        Assert.Empty(server.StagedFiles);
    }

    [Fact]
    public async Task Jobs_beyond_the_limit_wait_in_order_and_say_so_until_the_queue_is_full()
    {
        await using var server = await StartAsync("--max-running-jobs=1", "--max-waiting-jobs=3");
        var (_, running) = await server.StartJobAsync();
        var early = await server.PrepareAsync();
        var (cancelled, second, third) = (await server.SubmitAsync(), await server.SubmitAsync(), await server.SubmitAsync());
        Assert.Contains("--max-waiting-jobs", await RefusedAsync(StatusCode.ResourceExhausted, () => server.PrepareAsync()));
        Assert.Contains("--max-waiting-jobs", await RefusedAsync(StatusCode.ResourceExhausted, () => server.RunAsync(early)));

        Assert.Equal(State.Cancelled, (await server.Jobs.CancelAsync(new() { JobId = cancelled }, InTime)).State);
        Assert.Equal(State.Starting, await server.StateAsync(second));
        running.End();
        var next = await server.Backend.RunOf(second);
        Assert.False(server.Backend.HasStarted(third) || server.Backend.HasStarted(cancelled));
        next.End();
        Assert.Contains("--max-running-jobs", Assert.Single(await server.MessagesAsync(second)).MessageText);
        await server.Backend.RunOf(third);
    }

    [Fact]
    public async Task Preparations_are_limited_and_one_never_run_is_forgotten_with_its_files()
    {
        await using var server = await StartAsync("--max-preparations=1", "--preparation-timeout=1m");
        var prepared = await server.PrepareAsync(Pipeline(Needing(FileArtifact("/a"))));
        await new StagingClient { Files = { ["/a"] = "a" } }.StageAsync(prepared);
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
        async Task<bool> FallSilent()
        {
            await Eventually.TrueAsync(() => server.StagedFiles is [var part] && new FileInfo(part).Length > 0);
            server.Time.Advance(TimeSpan.FromSeconds(61));
            await Eventually.TrueAsync(() => server.Log.Text.Contains("Staging failed"));
            return true;
        }

        var client = new StagingClient { Files = { ["/a"] = "a" }, AfterChunk = FallSilent };
        Assert.Contains("fell silent", await RefusedAsync(StatusCode.Aborted, () => server.SubmitAsync(Pipeline(Needing(FileArtifact("/a"))), client: client)));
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
            server.Time.Advance(TimeSpan.FromSeconds(5));
        }

        run.Fail("the cause");
        await server.EndOfAsync(id);
        Assert.Equal(
            ["Starting", "Running", "7 earlier messages were dropped (--max-log-lines).", "line 8", "line 9", "line 10", "the cause", "Failed"],
            (await server.StreamAsync(id)).Select(each => each.MessageResponse?.MessageText ?? each.StateResponse.State.ToString()));
    }

    [Fact]
    public async Task Environments_that_nest_without_end_or_are_garbage_are_refused()
    {
        await using var server = await StartAsync();
        var deep = Enumerable.Range(0, 50).Aggregate(Docker(), (inner, _) => AnyOf(inner));
        var garbage = new Protocol.Pipelines.Environment(Docker()) { Payload = Google.Protobuf.ByteString.CopyFrom(0x0a, 0xff) };
        var refusal = await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(Pipeline(deep, garbage)));
        Assert.Contains("'env0' is malformed: its alternatives nest", refusal);
        Assert.Contains("'env1' is malformed", refusal);
    }
}
