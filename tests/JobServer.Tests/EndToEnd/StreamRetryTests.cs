using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class StreamRetriesOnEmbedded(EmbeddedServer server) : StreamRetryTests(server);

[Collection(nameof(OnSpark))]
public sealed class StreamRetriesOnSpark(SparkServer server) : StreamRetryTests(server);

/// <summary>What a stream does when its tasks have used up their own attempts.</summary>
public abstract class StreamRetryTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task A_stream_outlives_an_outage_with_exact_totals(bool failsInALaterStage)
    {
        using var checkpoints = new TempFolder();
        var isDown = false;
        var sum = new RunningSum(checkpoints.Path, availableTicks: 10);
        sum.Pipeline.Options["execution_retry_delay"] = 5;
        var input = sum.Ticks;
        if (failsInALaterStage)
        {
            input = input.Map(tick => (tick, tick)).WindowInto(WindowingSpec.Fixed(1)).SumPerKey().Map(_ => 0L);
        }

        input.Map(tick => isDown ? FailToCall(tick) : tick, "Call");
        var job = await Client.SubmitAsync(sum.Pipeline);
        await sum.CatchUpAsync(job);

        isDown = true;
        sum.AvailableTicks = 20;
        await job.UntilAsync(() => job.Log.Contains("for retry 2. Transform 'Call' failed: System.IO.IOException: the service is down"));
        isDown = false;

        await sum.CatchUpAndDrainAsync(job);
        Assert.Equal([190], sum.StateTotal.Values);
        Assert.Equal([("k", 190)], sum.WindowTotal.Values);
        Assert.Contains("The job has recovered", job.Log);
    }

    [SkippableFact]
    public async Task A_failure_that_repeats_ends_the_job_at_the_users_limit()
    {
        Pipeline.Options["number_of_execution_retries"] = 2;
        Pipeline.Options["execution_retry_delay"] = 5;
        Pipeline.Ticks().Map(FailToCall, "Call");

        var job = await SubmitAsync();

        Assert.Contains("the service is down", await job.FailsAsync());
        Assert.Contains("The round is tried again in 0.01 s, for retry 2 of 2.", job.Log);
        Assert.Contains("has used all its 2 retries", job.Log);
    }

    [SkippableFact]
    public async Task A_new_stream_that_fails_before_its_source_is_read_ends_without_backing_off()
    {
        var read = new DoFn<long, long>((_, _) => { }) { Restriction = _ => new(0, Offsets.Endless), Unbounded = true };
        Pipeline.Create(1L).Map(FailToCall, "List partitions").ParDo("Read", read);

        var job = await SubmitAsync();

        Assert.Contains("the service is down", await job.FailsAsync());
        Assert.DoesNotContain("The round is tried again", job.Log);
    }

    [SkippableFact]
    public async Task A_stream_that_is_backing_off_can_be_cancelled()
    {
        Pipeline.Options["execution_retry_delay"] = 3_600_000;
        Pipeline.Ticks().Map(FailToCall, "Call");
        var job = await SubmitAsync();
        await job.UntilAsync(() => job.Log.Contains("The round is tried again in 3600 s"));

        await job.CancelAsync();

        await job.EndsAsync(State.Cancelled);
    }

    private static long FailToCall(long tick) => throw new IOException("the service is down");
}
