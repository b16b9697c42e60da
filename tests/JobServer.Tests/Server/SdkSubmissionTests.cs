using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Execution;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Monitoring;
using JobServer.Testing;
using static JobServer.Tests.Server.Requests;
using static JobServer.Tests.Server.TestServer;
using Importance = JobServer.Protocol.Jobs.JobMessage.Types.MessageImportance;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>What each SDK's client relies on when it submits a job and waits for it.</summary>
public class SdkSubmissionTests
{
    [Fact]
    public async Task Go_sees_every_state_in_the_message_stream()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        var reading = server.StreamAsync(id);

        run.End();

        var stream = await reading;
        Assert.Equal([State.Starting, State.Running, State.Done], stream.Select(response => response.StateResponse.State));
    }

    [Fact]
    public async Task Go_gets_one_complete_error_before_FAILED()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();

        run.Fail("panic in Split\ngoroutine 1");

        var stream = await server.StreamAsync(id);
        Assert.Equal(Importance.JobMessageError, stream[^2].MessageResponse.Importance);
        Assert.Equal("panic in Split\ngoroutine 1", stream[^2].MessageResponse.MessageText);
        Assert.Equal(State.Failed, stream[^1].StateResponse.State);
    }

    [Fact]
    public async Task Go_takes_the_end_of_the_stream_for_success_so_a_suspended_job_ends_it_with_an_error()
    {
        await using var server = await StartAsync();
        var (id, _) = await server.StartJobAsync(Unbounded(), OptionsOf("checkpoint_dir=/checkpoints"));
        using var call = server.Jobs.GetMessageStream(new() { JobId = id }, WithDeadline);
        await call.ResponseStream.MoveNext();

        var stopping = server.Host.StopAsync(default);

        var error = await RefusedAsync(StatusCode.Unavailable, async () => await call.ResponseStream.ReadAllAsync().ToListAsync());
        Assert.Contains("resumes from its checkpoint", error);
        await stopping.WaitAsync(Deadline);
    }

    [Fact]
    public async Task Go_takes_CANCELLED_for_success_so_a_job_that_the_server_stops_is_FAILED()
    {
        await using var server = await StartAsync();
        var (id, _) = await server.StartJobAsync();
        using var call = server.Jobs.GetMessageStream(new() { JobId = id }, WithDeadline);
        await call.ResponseStream.MoveNext();

        var stopping = server.Host.StopAsync(default);

        var rest = await call.ResponseStream.ReadAllAsync().ToListAsync();
        Assert.Contains("was stopped", rest[^2].MessageResponse.MessageText);
        Assert.Equal(State.Failed, rest[^1].StateResponse.State);
        await stopping.WaitAsync(Deadline);
    }

    [Fact]
    public async Task Go_and_TypeScript_always_get_metrics_even_of_a_job_that_never_started()
    {
        await using var server = await StartAsync("--max-running-jobs=1");
        await server.StartJobAsync();
        var waiting = await server.SubmitAsync();
        Assert.NotNull(await server.MetricsAsync(waiting));

        await server.CancelAsync(waiting);
        await server.EndOfAsync(waiting);
        Assert.NotNull(await server.MetricsAsync(waiting));
    }

    [Fact]
    public async Task Go_in_loopback_logs_each_message_back_to_the_server_and_it_goes_no_further()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        using var call = server.Jobs.GetMessageStream(new() { JobId = id }, WithDeadline);
        run.Log(Severity.Info, "hello");
        var response = await call.ResponseStream.ReadAllAsync().FirstAsync(each => each.MessageResponse is not null);
        var message = response.MessageResponse;

        run.Log(Severity.Info, $"(time={message.Time})(id={message.MessageId}){message.MessageText}");
        run.End();

        Assert.Equal([message], await server.MessagesAsync(id));
    }

    [Fact]
    public async Task Go_options_are_read_from_their_nested_strings()
    {
        await using var server = await StartAsync();
        var options = GoOptions("batch_interval_millis=250", "checkpoint_dir=/c", "sdk_worker_parallelism=1");

        var id = await server.SubmitAsync(options: options, name: "");

        var request = (await server.Coordinators.RunOf(id)).Request;
        Assert.Equal(TimeSpan.FromMilliseconds(250), request.Streaming.BatchInterval);
        Assert.Equal("/c", request.Streaming.CheckpointDir);
        Assert.Equal("go-job", request.Spec.JobName);
        Assert.Equal(1, request.Spec.Harness.Parallelism);
        Assert.True(request.Spec.Harness.RetainDockerContainers);
    }

    [Fact]
    public async Task Go_and_Java_harnesses_get_their_options_unchanged()
    {
        await using var server = await StartAsync();
        var options = GoOptions("db_password=correct-horse");

        var (_, run) = await server.StartJobAsync(options: options.Clone());

        var received = run.Request.Spec.Options;
        Assert.Equal(options, received);
        Assert.Equal(Value.KindOneofCase.NumberValue, received.Fields["beam:option:parallelism:v1"].KindCase);
    }

    [Fact]
    public async Task Java_opens_the_stream_after_the_end_and_its_first_error_is_the_cause()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        run.Log(Severity.Error, "a retry that user code logged");
        run.Fail("java.lang.NullPointerException");
        await server.EndOfAsync(id);

        Assert.Equal(State.Failed, await server.StateAsync(id));
        var messages = await server.MessagesAsync(id);
        Assert.Equal([Importance.JobMessageWarning, Importance.JobMessageError], messages.Select(message => message.Importance));
        Assert.Equal(
            ["ERROR: a retry that user code logged", "java.lang.NullPointerException"],
            messages.Select(message => message.MessageText));
    }

    [Fact]
    public async Task Java_reads_attempted_and_committed_metrics_at_close_however_small_the_history()
    {
        await using var server = await StartAsync("--history-size=0");
        var (id, run) = await server.StartJobAsync();
        var counter = new MonitoringInfo
        {
            Urn = "beam:metric:user:sum_int64:v1",
            Labels = { ["PTRANSFORM"] = "Count/ParDo", ["NAME"] = "words" },
        };
        run.Results = new() { Attempted = { counter }, Committed = { counter } };
        run.End();
        await server.EndOfAsync(id);

        server.Time.Advance(TimeSpan.FromSeconds(30));

        Assert.Equal(run.Results, await server.MetricsAsync(id));
    }

    [Fact]
    public async Task Java_takes_CANCELLING_as_final_so_Cancel_answers_CANCELLED_when_it_can()
    {
        await using var server = await StartAsync();
        var (id, _) = await server.StartJobAsync();

        Assert.Equal(State.Cancelled, await server.CancelAsync(id));
    }

    [Fact]
    public async Task Java_stops_its_loopback_harness_at_CANCELLING_and_the_job_still_ends_as_CANCELLED()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        run.IgnoresStopRequests = true;

        // Cancel waits a little for the job to end, so the clock must move before it answers.
        var cancelling = server.CancelAsync(id);
        await Eventually.TrueAsync(() =>
        {
            server.Time.Advance(TimeSpan.FromSeconds(1));
            return cancelling.IsCompleted;
        });
        Assert.Equal(State.Cancelling, await cancelling);

        run.Fail("The harness went away.");
        Assert.Equal([State.Starting, State.Running, State.Cancelling, State.Cancelled], await server.StatesAsync(id));
        Assert.Empty(await server.MessagesAsync(id));
    }

    [Fact]
    public async Task Java_never_takes_DRAINED_as_final_so_it_is_told_DONE()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        run.End(RunOutcome.Drained);
        await server.EndOfAsync(id);
        var asJava = new UserAgentHandler("grpc-java-netty/1.69.0");
        var channel = server.Dial(server.Host.Ports.Job.Address, new() { HttpHandler = asJava });

        var answerToJava = await new JobService.JobServiceClient(channel).GetStateAsync(new() { JobId = id });

        Assert.Equal(State.Done, answerToJava.State);
        Assert.Equal(State.Drained, await server.StateAsync(id));
    }

    [Fact]
    public async Task Java_numbers_and_untouched_Spark_defaults_raise_no_warning()
    {
        await using var server = await StartAsync();
        var options = OptionsOf("storage_level=MEMORY_ONLY", "spark_master=local[4]", "app_name=WordCount", "runner=PortableRunner");
        options.Fields["beam:option:read_time_percentage:v1"] = Value.ForNumber(0.1);
        options.Fields["beam:option:bundle_size:v1"] = Value.ForNumber(0);
        options.Fields["beam:option:enable_spark_metric_sinks:v1"] = Value.ForBool(true);
        options.Fields["beam:option:sdk_worker_parallelism:v1"] = Value.ForNumber(1);
        options.Fields["beam:option:checkpoint_dir:v1"] = Value.ForNull();

        var (id, run) = await server.StartJobAsync(options: options);
        run.End();

        Assert.Empty(await server.MessagesAsync(id));
        Assert.Equal(1, run.Request.Spec.Harness.Parallelism);
        Assert.Null(run.Request.Streaming.CheckpointDir);
    }

    [Fact]
    public async Task Python_finds_no_streams_for_a_preparation_id_until_Run()
    {
        await using var server = await StartAsync();
        var prepared = await server.PrepareAsync();
        await RefusedAsync(StatusCode.NotFound, () => server.StatesAsync(prepared.PreparationId));
        await RefusedAsync(StatusCode.NotFound, () => server.StreamAsync(prepared.PreparationId));

        var id = await server.RunAsync(prepared);

        using var call = server.Jobs.GetStateStream(new() { JobId = id }, WithDeadline);
        Assert.True(await call.ResponseStream.MoveNext());
    }

    [Fact]
    public async Task Python_names_its_job_in_the_options()
    {
        await using var server = await StartAsync();

        var id = await server.SubmitAsync(options: OptionsOf("job_name=Daily <b>Report</b> ../x"), name: "job");

        Assert.Matches("^daily-b-report-b-x-[0-9a-f]{12}$", id);
        Assert.Equal("Daily <b>Report</b> ../x", Assert.Single(await server.ListJobsAsync()).JobName);
    }

    [Fact]
    public async Task Python_shows_the_last_error_so_nothing_follows_the_failure()
    {
        await using var server = await StartAsync();
        var (id, run) = await server.StartJobAsync();
        run.Fail("ValueError: bad");
        await server.EndOfAsync(id);

        run.Log(Severity.Critical, "the harness is shutting down");

        Assert.Equal("ValueError: bad", await server.OnlyMessageAsync(id));
    }

    private sealed class UserAgentHandler(string userAgent) : DelegatingHandler(new SocketsHttpHandler { UseProxy = false })
    {
        protected override Task<HttpResponseMessage> SendAsync(HttpRequestMessage request, CancellationToken cancellationToken)
        {
            request.Headers.Remove("User-Agent");
            request.Headers.Add("User-Agent", userAgent);
            return base.SendAsync(request, cancellationToken);
        }
    }
}
