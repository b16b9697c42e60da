using JobServer.Execution.Rounds;
using JobServer.Execution.Tracking;
using JobServer.Protocol;
using Microsoft.Extensions.Logging.Abstractions;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>Which jobs try again after a failure, how often, and after how long.</summary>
public sealed class StreamRetriesTests
{
    private static readonly IOException Failure = new("The store is down.");

    private readonly FakeTimeProvider _clock = new();

    [Theory]
    [InlineData(true, null, null, 10)]
    [InlineData(true, "checkpoints", null, int.MaxValue)]
    [InlineData(true, "checkpoints", 0, 0)]
    [InlineData(true, null, 3, 3)]
    [InlineData(false, null, null, 0)]
    [InlineData(false, null, 3, 0)]
    public void The_limit_depends_on_the_kind_of_job(bool isStream, string? checkpointDir, int? chosen, int limit)
    {
        var request = RequestFor(isStream, new StreamingSettings { CheckpointDir = checkpointDir, MaxRetries = chosen });

        Assert.Equal(limit, StreamRetries.LimitOf(request));
    }

    [Fact]
    public async Task The_wait_doubles_up_to_a_minute_and_starts_again_after_a_success()
    {
        var retries = Create(new JobControl(_clock));
        foreach (var seconds in new[] { 1, 2, 4, 8, 16, 32, 60, 60, 60, 60 })
        {
            Assert.True(retries.HasRetriesLeft);
            await AssertWaitsAsync(retries, seconds);
        }

        Assert.False(retries.HasRetriesLeft);
        retries.Succeeded();
        Assert.True(retries.HasRetriesLeft);
        await AssertWaitsAsync(retries, seconds: 1);
    }

    [Fact]
    public async Task A_suspension_ends_the_wait()
    {
        var control = new JobControl(_clock);
        var waiting = Create(control).BackOffAsync(Failure, "The round is tried again", CancellationToken.None);
        Assert.False(waiting.IsCompleted);

        control.RequestSuspend();

        await waiting;
    }

    private static ExecutionRequest RequestFor(bool isStream, StreamingSettings settings)
    {
        var source = new Stage { Kind = Stage.Types.Kind.Splittable, Splittable = new() { Unbounded = isStream } };
        var spec = new JobSpec { Plan = new Plan { Unbounded = isStream, Stages = { source } } };
        return new ExecutionRequest(spec, new Dictionary<string, string>(), WorkFolder: "unused") { Streaming = settings };
    }

    private static StreamRetries Create(JobControl control)
    {
        var request = RequestFor(isStream: true, new StreamingSettings());
        return new StreamRetries(request, control, new ProgressTracker(new PlanGraph(request.Spec.Plan)), NullLogger.Instance);
    }

    private async Task AssertWaitsAsync(StreamRetries retries, int seconds)
    {
        var waiting = retries.BackOffAsync(Failure, "The round is tried again", CancellationToken.None);
        _clock.Advance(TimeSpan.FromSeconds(seconds) - TimeSpan.FromMilliseconds(1));
        Assert.False(waiting.IsCompleted);
        _clock.Advance(TimeSpan.FromMilliseconds(1));
        await waiting;
    }
}
