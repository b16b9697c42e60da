using System.Collections.Concurrent;
using JobServer.Execution;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Engine.Applications;
using JobServer.Spark.Engine.Jobs;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Spark.Tests;

/// <summary>A scripted driver and a fake clock play a cluster that keeps jobs waiting, and loses executors without a word.</summary>
public sealed class CoordinationTests : IAsyncLifetime, IDisposable
{
    private readonly TempFolder folder = new();
    private readonly ScriptedDriver driver = new();
    private readonly FakeTimeProvider time = new();
    private readonly ConcurrentQueue<string> messages = new();
    private SparkEngineJob job = null!;
    private string key = "";

    public async Task InitializeAsync()
    {
        var application = await SparkApplication.StartAsync(driver.Connection, new RequestedSparkConf(new Dictionary<string, string>(), null, null, new()), time, default);
        var definition = new ExecutionRequest(new JobSpec(), new Dictionary<string, string>(), folder.Path);
        job = await SparkEngineJob.OpenAsync(application, definition, news => messages.Enqueue(news.Log.Text), () => { }, default);
        key = application.Workers.Jobs.Keys.Single();
    }

    public Task DisposeAsync() => Task.CompletedTask;

    public void Dispose()
    {
        driver.Dispose();
        folder.Dispose();
    }

    [Fact]
    public async Task A_job_says_that_it_waits_for_executors_only_while_none_of_its_tasks_runs()
    {
        _ = await StartStepAsync();
        for (var tick = 0; tick < 10; tick++)
        {
            await driver.HearAsync("worker", new WorkerMessageBatch { Running = { [key] = 1 } });
            time.Advance(TimeSpan.FromSeconds(5));
        }

        Assert.Contains("http://driver.invalid:4040", Assert.Single(messages));
        time.Advance(TimeSpan.FromSeconds(30));
        Assert.StartsWith("Waiting for executors: no task of 'Read'", Assert.Single(messages.Skip(1)));
    }

    [Fact]
    public async Task A_fatal_failure_ends_the_step_before_Spark_has_retried()
    {
        var step = await StartStepAsync();
        var failure = new Failure { Kind = Failure.Types.Kind.Fatal, Message = "No such image.", TransformId = "read" };
        await driver.HearAsync("worker", new WorkerMessageBatch { Messages = { new WorkerMessage { Job = key, Failed = new() { Step = 1, Failure = failure } } } });

        Assert.Equal(failure, (await Assert.ThrowsAsync<FailureException>(() => step.WaitAsync(Eventually.Deadline))).Failure);
        await Eventually.TrueAsync(() => driver.Commands.Contains(DriverCommand.Release));
        Assert.Equal([DriverCommand.Cancel, DriverCommand.Release], driver.Commands.Where(command => command is DriverCommand.Cancel or DriverCommand.Release));
    }

    [Fact]
    public async Task A_job_ends_when_its_live_workers_have_answered_and_the_rest_have_been_silent()
    {
        var status = new WorkerMessageBatch { Running = { [key] = 0 } };
        await driver.HearAsync("killed", status);
        await driver.HearAsync("slow", status);
        await job.CommitAsync(new Commit { DeadFiles = { "old" } }, default).WaitAsync(Eventually.Deadline);

        var ending = job.DisposeAsync().AsTask();
        await Eventually.TrueAsync(() => driver.Messages.Count(each => each.Letter.End) == 2);
        for (var second = 0; second < 20; second++)
        {
            await driver.HearAsync("slow", status);
            time.Advance(TimeSpan.FromSeconds(1));
        }

        Assert.False(ending.IsCompleted);
        var question = driver.Messages.Single(each => each.Worker == "slow" && each.Letter.End).Letter;
        await driver.HearAsync("slow", new WorkerMessageBatch { Messages = { new WorkerMessage { Id = question.Id, Outcome = new() } } });
        await Eventually.TrueAsync(() =>
        {
            time.Advance(TimeSpan.FromMilliseconds(2));
            return ending.IsCompleted;
        });

        // A task that outlived the job opens it on another executor.
        await driver.HearAsync("late", status);
        await Eventually.TrueAsync(() => driver.Messages.Any(each => each is { Worker: "late", Letter.End: true }));
    }

    private async Task<Task> StartStepAsync()
    {
        var step = job.RunAsync(new Step(1, "Read", 1, [new TaskSpec()]), default);
        await Eventually.TrueAsync(() => driver.Commands.Contains(DriverCommand.Collect));
        return step;
    }
}
