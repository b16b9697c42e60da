using Grpc.Core;
using Grpc.Health.V1;
using JobServer.Execution;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Monitoring;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;
using Importance = JobServer.Protocol.Jobs.JobMessage.Types.MessageImportance;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

public class JobApiTests
{
    [Fact]
    public async Task Cancelling_one_job_stops_only_that_one()
    {
        await using var server = await StartAsync();
        var (first, _) = await server.StartJobAsync();
        var (second, other) = await server.StartJobAsync();
        await server.Jobs.CancelAsync(new() { JobId = first }, InTime);
        Assert.Equal((State.Cancelled, State.Running, false), (await server.EndOfAsync(first), await server.StateAsync(second), other.Cancelled.IsCancellationRequested));
    }

    [Fact]
    public async Task A_drained_job_is_DRAINING_until_its_run_returns()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        Assert.Equal(State.Draining, (await server.Jobs.DrainAsync(new() { JobId = id }, InTime)).State);
        Assert.True(run.Draining);
        run.End(RunOutcome.Drained);
        Assert.Equal([State.Starting, State.Running, State.Draining, State.Drained], await server.StatesAsync(id));
    }

    [Fact]
    public async Task A_job_that_has_ended_cannot_be_cancelled_drained_or_run_again()
    {
        await using var server = await StartAsync();
        var id = await server.FinishJobAsync();
        Assert.Equal(State.Done, (await server.Jobs.CancelAsync(new() { JobId = id }, InTime)).State);
        Assert.Equal(State.Done, (await server.Jobs.DrainAsync(new() { JobId = id }, InTime)).State);
        Assert.Equal(id, await server.RunAsync(new() { PreparationId = id }));
        Assert.Equal(State.Done, Assert.Single((await server.Jobs.GetJobsAsync(new())).JobInfo).State);
    }

    [Fact]
    public async Task Every_call_on_an_unknown_job_is_NOT_FOUND()
    {
        await using var server = await StartAsync();
        Func<Task>[] calls =
        [
            () => server.StateAsync("x"),
            () => server.StatesAsync("x"),
            () => server.StreamAsync("x"),
            () => server.RunAsync(new() { PreparationId = "x" }),
            () => server.Jobs.CancelAsync(new() { JobId = "x" }).ResponseAsync,
            () => server.Jobs.DrainAsync(new() { JobId = "x" }).ResponseAsync,
            () => server.Jobs.GetPipelineAsync(new() { JobId = "x" }).ResponseAsync,
            () => server.Jobs.GetJobMetricsAsync(new() { JobId = "x" }).ResponseAsync,
        ];
        foreach (var call in calls)
        {
            Assert.Contains("'x'", await RefusedAsync(StatusCode.NotFound, call));
        }
    }

    [Fact]
    public async Task Prepare_refuses_with_every_problem_at_once()
    {
        await using var server = await StartAsync("--allow-environment=external");
        var pipeline = Pipeline(Docker());
        pipeline.Requirements.Add("Transform 'Read' is unknown.");
        var options = OptionsOf("batch_interval_millis=soon", "key_groups=0", "spark_master=sparky");
        var refusal = await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(pipeline, options));
        Assert.All(["5 reasons", "batch_interval_millis", "key_groups", "sparky", "--allow-environment", "'Read'"], part => Assert.Contains(part, refusal));
        Assert.Contains("no pipeline", await RefusedAsync(StatusCode.InvalidArgument, () => server.Jobs.PrepareAsync(new()).ResponseAsync));
    }

    [Fact]
    public async Task A_refusal_fits_in_the_headers_that_clients_accept_and_the_log_has_the_rest()
    {
        await using var server = await StartAsync();
        var pipeline = Pipeline();
        pipeline.Requirements.Add(Enumerable.Range(0, 2000).Select(i => $"Transform '変換{i}' is unknown."));
        var refusal = await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(pipeline));
        Assert.InRange(refusal.Sum(letter => letter == '\n' ? 3 : letter > '~' ? 9 : 1), 5000, 7500);
        Assert.Contains("2000 reasons", refusal);
        Assert.Contains("'変換1999'", server.Log.Text);
    }

    [Theory]
    [InlineData("", "info warn")]
    [InlineData("default_sdk_harness_log_level=DEBUG", "debug info warn")]
    [InlineData("default_sdk_harness_log_level=WARNING", "warn")]
    [InlineData("job_log_level=error", "")]
    public async Task Harness_logs_reach_the_stream_at_the_jobs_level(string option, string expected)
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync(options: option == "" ? null : OptionsOf(option));
        run.Log(Severity.Debug, "debug");
        run.Log(Severity.Info, "info");
        run.Log(Severity.Warn, "warn");
        run.End();
        Assert.Equal(expected, string.Join(' ', (await server.MessagesAsync(id)).Select(message => message.MessageText)));
    }

    [Fact]
    public async Task Messages_and_metrics_arrive_while_the_job_runs()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        using var call = server.Jobs.GetMessageStream(new() { JobId = id }, InTime);
        run.Results = new() { Attempted = { new MonitoringInfo { Urn = "so far" } } };
        run.Log(Severity.Info, "halfway");
        var message = (await call.ResponseStream.ReadAllAsync().FirstAsync(each => each.MessageResponse is not null)).MessageResponse;
        Assert.Equal(("halfway", Importance.JobMessageBasic, "2026-01-02T03:04:05.000Z"), (message.MessageText, message.Importance, message.Time));
        Assert.Equal(run.Results, (await server.Jobs.GetJobMetricsAsync(new() { JobId = id })).Metrics);
    }

    [Fact]
    public async Task A_stream_that_nobody_reads_holds_nothing_up()
    {
        await using var server = await StartAsync("--max-log-lines=100");
        var (id, run) = await server.StartJobAsync();
        using var unread = server.Jobs.GetMessageStream(new() { JobId = id }, InTime);
        await unread.ResponseStream.MoveNext();
        for (var i = 0; i < 5000; i++)
        {
            run.Log(Severity.Info, new string('x', 8000));
        }

        run.End();
        Assert.Equal(State.Done, await server.EndOfAsync(id));
        await server.FinishJobAsync();

        var late = await unread.ResponseStream.ReadAllAsync().ToListAsync();
        Assert.Contains(late, each => each.MessageResponse?.MessageText.Contains("--max-log-lines") == true);
        Assert.Equal(State.Done, late[^1].StateResponse.State);
    }

    [Fact]
    public async Task A_huge_error_keeps_both_its_ends_and_fits_in_a_message()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        run.Fail($"Traceback{string.Concat(Enumerable.Repeat("😀", 3_000_000))}ValueError");
        Assert.Matches("^Traceback(😀)+ \\[.*left out.*\\] (😀)+ValueError$", await server.ErrorAsync(id));
    }

    [Fact]
    public async Task A_fault_of_the_server_fails_only_its_job()
    {
        await using var server = await StartAsync();
        server.ExpectsErrors = true;
        var (id, run) = await server.StartJobAsync();
        run.Fail(new InvalidOperationException("a bug"));
        Assert.Contains("fault in the job server: System.InvalidOperationException: a bug", await server.ErrorAsync(id));
        Assert.Equal(State.Done, await server.StateAsync(await server.FinishJobAsync()));
    }

    [Fact]
    public async Task Test_mode_prints_the_plan_and_runs_it()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync(options: OptionsOf("test_mode=True", "job_log_level=error"));
        run.End();
        Assert.Equal("Stage 0: Read", Assert.Single(await server.MessagesAsync(id)).MessageText);
    }

    [Fact]
    public async Task An_option_with_no_effect_is_a_warning_in_the_jobs_messages()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync(options: OptionsOf("bundle_size=100"));
        run.End();
        var message = Assert.Single(await server.MessagesAsync(id));
        Assert.Equal(Importance.JobMessageWarning, message.Importance);
        Assert.StartsWith("The option bundle_size has no effect here.", message.MessageText);
    }

    [Fact]
    public async Task Flags_reach_the_job()
    {
        await using var server = await StartAsync(
            "--max-element-size=1m", "--stall-warning=90", "--memory-limit=64M", "--harness-timeout=2m", "--docker-command=podman",
            "--docker-mount", "type=bind,src=/a,dst=/b", "--docker-run-option", "--gpus=all");
        var definition = (await server.StartJobAsync()).Run.Definition;
        Assert.Equal((1 << 20, 90_000, 64 << 20), (definition.Spec.MaxElementBytes, definition.Spec.StallWarningMillis, definition.MemoryLimit));
        Assert.Equal((120_000, "podman"), (definition.Spec.Harness.ConnectTimeoutMillis, definition.Spec.Harness.DockerCommand));
        Assert.Equal(["type=bind,src=/a,dst=/b", "--gpus=all"], definition.Spec.Harness.DockerMounts.Concat(definition.Spec.Harness.DockerRunOptions));
        Assert.StartsWith(server.Folder["data"], definition.WorkFolder);
    }

    [Fact]
    public async Task Health_is_SERVING_until_the_server_begins_to_stop()
    {
        await using var server = await StartAsync();
        var health = new Health.HealthClient(server.Dial(server.Host.Listeners.Job.Address));
        Assert.Equal(HealthCheckResponse.Types.ServingStatus.Serving, (await health.CheckAsync(new() { Service = JobService.Descriptor.FullName })).Status);

        var (_, run) = await server.StartJobAsync();
        run.Stubborn = true;
        var stopping = server.Host.StopAsync(default);
        Assert.Equal(HealthCheckResponse.Types.ServingStatus.NotServing, (await health.CheckAsync(new())).Status);
        Assert.Contains("stopping", await RefusedAsync(StatusCode.Unavailable, () => server.PrepareAsync()));
        run.End();
        await stopping.WaitAsync(Deadline);
    }

    [Fact]
    public async Task Many_jobs_at_once_each_end_in_their_own_state()
    {
        await using var server = await StartAsync("--max-running-jobs=7", "--history-size=3");
        await Parallel.ForAsync(0, 200, new ParallelOptions { MaxDegreeOfParallelism = 20 }, async (i, cancel) =>
        {
            var id = await server.RunAsync(await server.PrepareAsync());
            if (i % 10 == 0)
            {
                await server.Jobs.CancelAsync(new() { JobId = id }, InTime);
            }
            else if (i % 10 == 1)
            {
                (await server.Backend.RunOf(id)).Fail($"job {i}");
                Assert.Equal($"job {i}", await server.ErrorAsync(id));
            }
            else
            {
                (await server.Backend.RunOf(id)).End();
            }

            Assert.Equal(i % 10 == 0 ? State.Cancelled : i % 10 == 1 ? State.Failed : State.Done, await server.EndOfAsync(id));
        });

        var (running, waiting, ended) = server.Host.Jobs.Counts();
        Assert.Equal((0, 0, 160, 0), (running, waiting, ended[State.Done], server.Host.Preparations.Count));
    }
}
