using Grpc.Core;
using Grpc.Health.V1;
using JobServer.Execution;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Monitoring;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;
using Importance = JobServer.Protocol.Jobs.JobMessage.Types.MessageImportance;
using ServingStatus = Grpc.Health.V1.HealthCheckResponse.Types.ServingStatus;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>The Job API as any client sees it. <see cref="SdkSubmissionTests"/> has what particular SDKs rely on.</summary>
public class JobApiTests
{
    [Fact]
    public async Task Cancelling_one_job_stops_only_that_one()
    {
        await using var server = await StartAsync();
        var cancelled = await server.StartJobAsync();
        var other = await server.StartJobAsync();

        await server.CancelAsync(cancelled.Id);

        Assert.Equal(State.Cancelled, await server.EndOfAsync(cancelled.Id));
        Assert.Equal(State.Running, await server.StateAsync(other.Id));
        Assert.False(other.Run.Cancelled.IsCancellationRequested);
    }

    [Fact]
    public async Task A_drained_job_is_DRAINING_until_its_run_returns()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();

        Assert.Equal(State.Draining, await server.DrainAsync(id));
        Assert.True(run.Draining);

        run.End(RunOutcome.Drained);
        Assert.Equal([State.Starting, State.Running, State.Draining, State.Drained], await server.StatesAsync(id));
    }

    [Fact]
    public async Task A_job_that_has_ended_cannot_be_cancelled_drained_or_run_again()
    {
        await using var server = await StartAsync();
        var id = await server.FinishJobAsync();

        Assert.Equal(State.Done, await server.CancelAsync(id));
        Assert.Equal(State.Done, await server.DrainAsync(id));
        Assert.Equal(id, await server.RunAsync(new() { PreparationId = id }));
        Assert.Equal(State.Done, Assert.Single(await server.ListJobsAsync()).State);
    }

    [Fact]
    public async Task A_job_runs_once_however_many_calls_of_Run_arrive_together()
    {
        await using var server = await StartAsync();
        var prepared = await server.PrepareAsync();

        var ids = await Task.WhenAll(Enumerable.Range(0, 20).Select(_ => server.RunAsync(prepared)));

        Assert.All(ids, id => Assert.Equal(prepared.PreparationId, id));
        Assert.Single(await server.ListJobsAsync());
    }

    [Fact]
    public async Task A_call_of_Run_waits_for_one_that_has_claimed_the_job_and_takes_over_if_that_is_refused()
    {
        await using var server = await StartAsync();
        var id = (await server.PrepareAsync()).PreparationId;
        var preparedJobs = server.Host.PreparedJobs;
        var claimed = await preparedJobs.ClaimAsync(id);

        var secondClaim = preparedJobs.ClaimAsync(id);
        Assert.False(secondClaim.IsCompleted);

        preparedJobs.ReleaseClaim(claimed!);
        Assert.Same(claimed, await secondClaim.WaitAsync(Deadline));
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
            () => server.CancelAsync("x"),
            () => server.DrainAsync("x"),
            () => server.Jobs.GetPipelineAsync(new() { JobId = "x" }).ResponseAsync,
            () => server.MetricsAsync("x"),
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

        string[] expectedParts = ["5 reasons", "batch_interval_millis", "key_groups", "sparky", "--allow-environment", "'Read'"];
        Assert.All(expectedParts, part => Assert.Contains(part, refusal));
    }

    [Fact]
    public async Task Prepare_refuses_an_empty_request()
    {
        await using var server = await StartAsync();

        var refusal = await RefusedAsync(StatusCode.InvalidArgument, () => server.Jobs.PrepareAsync(new()).ResponseAsync);

        Assert.Contains("no pipeline", refusal);
    }

    [Fact]
    public async Task A_refusal_fits_in_the_headers_that_clients_accept_and_the_log_has_the_rest()
    {
        await using var server = await StartAsync();
        var pipeline = Pipeline();
        pipeline.Requirements.Add(Enumerable.Range(0, 2000).Select(i => $"Transform '変換{i}' is unknown."));

        var refusal = await RefusedAsync(StatusCode.InvalidArgument, () => server.PrepareAsync(pipeline));

        Assert.InRange(refusal.Sum(PercentEncodedLength), 5000, 7500);
        Assert.Contains("2000 reasons", refusal);
        Assert.Contains("'変換1999'", server.Log.Text);

        // The two characters that are not ASCII are each three bytes of UTF-8.
        static int PercentEncodedLength(char c) => c switch
        {
            '\n' => 3,
            > '~' => 9,
            _ => 1,
        };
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

        var messages = await server.MessagesAsync(id);
        Assert.Equal(expected, string.Join(' ', messages.Select(message => message.MessageText)));
    }

    [Fact]
    public async Task Messages_and_metrics_arrive_while_the_job_runs()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        using var call = server.Jobs.GetMessageStream(new() { JobId = id }, WithDeadline);

        run.Results = new() { Attempted = { new MonitoringInfo { Urn = "so far" } } };
        run.Log(Severity.Info, "halfway");

        var response = await call.ResponseStream.ReadAllAsync().FirstAsync(each => each.MessageResponse is not null);
        Assert.Equal("halfway", response.MessageResponse.MessageText);
        Assert.Equal(Importance.JobMessageBasic, response.MessageResponse.Importance);
        Assert.Equal("2026-01-02T03:04:05.000Z", response.MessageResponse.Time);
        Assert.Equal(run.Results, await server.MetricsAsync(id));
    }

    [Fact]
    public async Task A_stream_that_nobody_reads_holds_nothing_up()
    {
        await using var server = await StartAsync("--max-log-lines=100");
        var (id, run) = await server.StartJobAsync();
        using var unread = server.Jobs.GetMessageStream(new() { JobId = id }, WithDeadline);
        await unread.ResponseStream.MoveNext();

        // This is far more than the connection's buffers hold.
        for (var i = 0; i < 5000; i++)
        {
            run.Log(Severity.Info, new string('x', 8000));
        }

        run.End();
        Assert.Equal(State.Done, await server.EndOfAsync(id));
        await server.FinishJobAsync();

        var readLate = await unread.ResponseStream.ReadAllAsync().ToListAsync();
        Assert.Contains(readLate, response => response.MessageResponse?.MessageText.Contains("--max-log-lines") == true);
        Assert.Equal(State.Done, readLate[^1].StateResponse.State);
    }

    [Fact]
    public async Task A_huge_error_keeps_both_its_ends_and_fits_in_a_message()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        var surrogatePairs = string.Concat(Enumerable.Repeat("😀", 3_000_000));

        run.Fail($"Traceback{surrogatePairs}ValueError");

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
        var next = await server.FinishJobAsync();
        Assert.Equal(State.Done, await server.StateAsync(next));
    }

    [Fact]
    public async Task Test_mode_prints_the_plan_and_runs_it()
    {
        await using var server = await StartAsync();

        var (id, run) = await server.StartJobAsync(options: OptionsOf("test_mode=True", "job_log_level=error"));
        run.End();

        Assert.Equal("Stage 0: Read", await server.OnlyMessageAsync(id));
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

        var (_, run) = await server.StartJobAsync();

        var request = run.Request;
        Assert.Equal(1 << 20, request.Spec.MaxElementBytes);
        Assert.Equal(90_000, request.Spec.StallWarningMillis);
        Assert.Equal(64 << 20, request.MemoryLimit);
        Assert.StartsWith(server.Folder["data"], request.WorkFolder);

        var harness = request.Spec.Harness;
        Assert.Equal(120_000, harness.ConnectTimeoutMillis);
        Assert.Equal("podman", harness.DockerCommand);
        Assert.Equal(["type=bind,src=/a,dst=/b", "--gpus=all"], harness.DockerMounts.Concat(harness.DockerRunOptions));
    }

    [Fact]
    public async Task Health_is_SERVING_until_the_server_begins_to_stop()
    {
        await using var server = await StartAsync();
        var health = new Health.HealthClient(server.Dial(server.Host.Ports.Job.Address));
        var before = await health.CheckAsync(new() { Service = JobService.Descriptor.FullName });
        Assert.Equal(ServingStatus.Serving, before.Status);

        // A job that will not end keeps the server in the middle of stopping.
        var (_, run) = await server.StartJobAsync();
        run.IgnoresStopRequests = true;
        var stopping = server.Host.StopAsync(default);

        var during = await health.CheckAsync(new());
        Assert.Equal(ServingStatus.NotServing, during.Status);
        Assert.Contains("stopping", await RefusedAsync(StatusCode.Unavailable, () => server.PrepareAsync()));
        run.End();
        await stopping.WaitAsync(Deadline);
    }

    [Fact]
    public async Task Many_jobs_at_once_each_end_in_their_own_state()
    {
        await using var server = await StartAsync("--max-running-jobs=7", "--history-size=3");

        // Of every ten jobs, one is cancelled, one fails and eight succeed.
        await Parallel.ForAsync(0, 200, new ParallelOptions { MaxDegreeOfParallelism = 20 }, async (i, _) =>
        {
            var id = await server.RunAsync(await server.PrepareAsync());
            if (i % 10 == 0)
            {
                await server.CancelAsync(id);
                Assert.Equal(State.Cancelled, await server.EndOfAsync(id));
                return;
            }

            var run = await server.Coordinators.RunOf(id);
            if (i % 10 == 1)
            {
                run.Fail($"job {i}");
                Assert.Equal($"job {i}", await server.ErrorAsync(id));
                Assert.Equal(State.Failed, await server.EndOfAsync(id));
                return;
            }

            run.End();
            Assert.Equal(State.Done, await server.EndOfAsync(id));
        });

        var counts = server.Host.Jobs.Counts();
        Assert.Equal(0, counts.Running);
        Assert.Equal(0, counts.Waiting);
        Assert.Equal(160, counts.Ended[State.Done]);
        Assert.Equal(0, server.Host.PreparedJobs.Count);
    }
}
