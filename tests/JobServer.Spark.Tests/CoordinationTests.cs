using System.Collections.Concurrent;
using JobServer.Execution;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Engine.Applications;
using JobServer.Spark.Engine.Jobs;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Spark.Tests;

/// <summary>A scripted driver and a fake clock play a cluster that keeps jobs waiting, and whose executors die silently.</summary>
public sealed class CoordinationTests : IAsyncLifetime, IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly FakeTimeProvider _time = new();
    private readonly ConcurrentQueue<string> _jobMessages = new();
    private readonly ConcurrentQueue<string> _serverLogLines = new();
    private readonly JobLogger _serverLog;
    private readonly ScriptedDriver _driver;
    private SparkEngineJob _job = null!;

    public CoordinationTests()
    {
        _serverLog = new JobLogger(LogSources.Server, line => _serverLogLines.Enqueue(line.Text), _time);
        _driver = new ScriptedDriver(_serverLog);
    }

    public async Task InitializeAsync()
    {
        var conf = new RequestedSparkConf(new Dictionary<string, string>(), DefaultMaster: null, WorkerMemory: null, new FnApiSettings());
        var application = await SparkApplication.StartAsync(_driver.Connection, conf, _time, _serverLog, CancellationToken.None);
        var request = new ExecutionRequest(new JobSpec(), new Dictionary<string, string>(), _folder.Path);
        _job = await SparkEngineJob.OpenAsync(
            application, request, workerEvent => _jobMessages.Enqueue(workerEvent.Log.Text), onDisposed: () => { }, CancellationToken.None);
    }

    public Task DisposeAsync() => Task.CompletedTask;

    public void Dispose()
    {
        _driver.Dispose();
        _folder.Dispose();
    }

    [Fact]
    public async Task A_job_says_that_it_waits_for_executors_only_while_none_of_its_tasks_runs()
    {
        _ = await StartStepAsync();
        for (var tick = 0; tick < 10; tick++)
        {
            await _driver.ForwardAsync("worker", Heartbeat(runningTasks: 1));
            _time.Advance(TimeSpan.FromSeconds(5));
        }

        // So far there is only the line that every job starts with.
        Assert.Contains("http://driver.invalid:4040", Assert.Single(_jobMessages));

        _time.Advance(TimeSpan.FromSeconds(30));
        Assert.StartsWith("Waiting for executors: no task of 'Read'", Assert.Single(_jobMessages.Skip(1)));
    }

    [Fact]
    public async Task A_fatal_failure_ends_the_step_before_Spark_has_retried()
    {
        var step = await StartStepAsync();
        var failure = new Failure { Kind = Failure.Types.Kind.Fatal, Message = "No such image.", TransformId = "read" };

        await ForwardAsync("worker", new WorkerMessage { Job = _job.Key, Failed = new FailedAttempt { Step = 1, Failure = failure } });

        var thrown = await Assert.ThrowsAsync<FailureException>(() => step.WaitAsync(Eventually.Deadline));
        Assert.Equal(failure, thrown.Failure);
        await Eventually.TrueAsync(() => _driver.Commands.Contains(DriverCommandKind.Release));
        Assert.Equal(
            [DriverCommandKind.Cancel, DriverCommandKind.Release],
            _driver.Commands.Where(command => command is DriverCommandKind.Cancel or DriverCommandKind.Release));
    }

    [Fact]
    public async Task A_job_ends_when_its_live_workers_have_answered_and_the_rest_have_been_silent()
    {
        var heartbeat = Heartbeat(runningTasks: 0);
        await _driver.ForwardAsync("killed", heartbeat);
        await _driver.ForwardAsync("slow", heartbeat);

        // Neither worker has a bundle to finalize, so a commit waits for neither.
        await _job.CommitAsync(new Commit { DeadFiles = { "old" } }, CancellationToken.None).WaitAsync(Eventually.Deadline);

        var ending = _job.DisposeAsync().AsTask();
        await Eventually.TrueAsync(() => _driver.Posted.Count(posted => posted.Message.End) == 2);
        for (var second = 0; second < 20; second++)
        {
            await _driver.ForwardAsync("slow", heartbeat);
            _time.Advance(TimeSpan.FromSeconds(1));
        }

        Assert.False(ending.IsCompleted);
        await AnswerEndAsync("slow", new Outcome());
        await Eventually.TrueAsync(() =>
        {
            _time.Advance(TimeSpan.FromMilliseconds(2));
            return ending.IsCompleted;
        });

        // A task that outlived the job opens it on another executor, which must be told to end it too.
        await _driver.ForwardAsync("late", heartbeat);
        await Eventually.TrueAsync(() => _driver.Posted.Any(posted => posted is { Worker: "late", Message.End: true }));
    }

    [Fact]
    public async Task A_worker_that_cannot_end_a_job_is_named_in_the_jobs_messages()
    {
        await _driver.ForwardAsync("worker", Heartbeat(runningTasks: 0));
        var ending = _job.DisposeAsync().AsTask();
        await Eventually.TrueAsync(() => _driver.Posted.Any(posted => posted.Message.End));

        await AnswerEndAsync("worker", new Outcome { Failure = new Failure { Message = "The disk is gone." } });

        await ending.WaitAsync(Eventually.Deadline);
        Assert.Contains("Worker worker could not end the job cleanly: The disk is gone.", _jobMessages);
    }

    [Fact]
    public async Task The_failure_of_a_command_that_nothing_waits_for_is_logged()
    {
        _driver.ReplyWithError(call: 0, "java.lang.IllegalStateException: no such broadcast");

        await Eventually.TrueAsync(() => _serverLogLines.Any(line => line.EndsWith("no such broadcast", StringComparison.Ordinal)));
        Assert.True(_driver.Connection.IsOpen);
    }

    private WorkerMessageBatch Heartbeat(int runningTasks) => new() { Running = { [_job.Key] = runningTasks } };

    private Task ForwardAsync(string worker, WorkerMessage message) =>
        _driver.ForwardAsync(worker, new WorkerMessageBatch { Messages = { message } });

    private Task AnswerEndAsync(string worker, Outcome outcome)
    {
        var end = _driver.Posted.Single(posted => posted.Worker == worker && posted.Message.End).Message;
        return ForwardAsync(worker, new WorkerMessage { Id = end.Id, Outcome = outcome });
    }

    /// <returns>The running step, once the driver has been asked to collect its reports.</returns>
    private async Task<Task> StartStepAsync()
    {
        var step = _job.RunAsync(new Step(Id: 1, "Read", Buckets: 1, [new TaskSpec()]), CancellationToken.None);
        await Eventually.TrueAsync(() => _driver.Commands.Contains(DriverCommandKind.Collect));
        return step;
    }
}
