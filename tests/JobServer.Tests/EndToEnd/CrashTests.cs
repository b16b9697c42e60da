using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

/// <summary>A server of the test's own is killed or stopped under a streaming job, and the next server resumes the job.</summary>
public sealed class CrashTests
{
    private const int KeyCount = 7;
    private const int WindowSize = 500;

    private static readonly BagCell<long> Count = new("count");

    [Fact]
    public async Task A_stateful_windowed_count_killed_twenty_times_ends_with_exact_totals()
    {
        using var checkpoints = new TempFolder();
        await using var server = await ServerProcess.StartAsync();
        var source = new TickThrottle();
        var countInState = new DoFn<(long, long), (long, long)>((_, context) => context.Add(Count, 1))
        {
            State = [Count],
            OnWindowExpiration = context => context.Emit((context.Key<long>(), context.Read(Count).Sum())),
        };
        var pipeline = new ScriptedPipeline { Options = { ["checkpoint_dir"] = checkpoints.Path } };
        var keyed = pipeline.Ticks(source.IsAvailable).Map(tick => (tick % KeyCount, 1L)).WindowInto(WindowingSpec.Fixed(WindowSize));
        var stateCounts = keyed.ParDo("Count", countInState).Collect();
        var combinerCounts = keyed.SumPerKey().Collect();

        var random = new Random(5);
        var job = await server.Client.SubmitAsync(pipeline);
        for (var kill = 0; kill < 20; kill++)
        {
            // Most kills come some rounds into a run, and every fifth while it is still starting.
            var killAtReads = source.Reads + (kill % 5 == 4 ? 0 : random.Next(100, 600));
            await job.UntilAsync(() => source.Reads >= killAtReads);
            await Task.Delay(random.Next(60));
            await server.RestartAsync("KILL");
            job = new SubmittedJob(server.Client.Jobs, job.Id);
        }

        // The source stops at the end of a window that it has not yet reached.
        var end = ((source.FurthestTick / WindowSize) + 2) * WindowSize;
        source.StopAt(end);
        await job.UntilAsync(() => combinerCounts.Elements.Any(count => count.Window.End == end));
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);

        // A pane may be emitted again after a crash, but never with another total.
        var expected = ExpectedCountsInWindows(end);
        Assert.Equal(expected, stateCounts.InWindows().Distinct());
        Assert.Equal(expected, combinerCounts.InWindows().Distinct());
        Assert.True(source.FurthestTick > 2000, "The job made no headway between the kills.");
    }

    [Fact]
    public async Task A_resumed_job_waits_for_a_store_that_is_down_when_the_server_starts()
    {
        using var checkpoints = new TempFolder();
        await using var server = await ServerProcess.StartAsync();
        var sum = new RunningSum(checkpoints.Path, availableTicks: 10);
        sum.Pipeline.Options["execution_retry_delay"] = 10;
        var job = await server.Client.SubmitAsync(sum.Pipeline);
        await sum.CatchUpAsync(job);

        // A link to nothing is listed, and cannot be read. Its name makes it the newest checkpoint.
        var unreadable = checkpoints["checkpoint-999999999999"];
        File.CreateSymbolicLink(unreadable, checkpoints["missing"]);
        await server.RestartAsync("KILL");
        job = new SubmittedJob(server.Client.Jobs, job.Id);
        await job.UntilAsync(() => job.Log.Contains("The job resumes from its checkpoint in"));
        File.Delete(unreadable);

        sum.AvailableTicks = 20;
        await sum.CatchUpAndDrainAsync(job);
        Assert.Equal([190], sum.StateTotal.Values);
    }

    [Fact]
    public async Task A_server_told_to_stop_checkpoints_and_the_next_one_goes_on()
    {
        using var checkpoints = new TempFolder();
        await using var server = await ServerProcess.StartAsync();
        var sum = new RunningSum(checkpoints.Path, availableTicks: 10);

        // With an hour between checkpoints, only the shutdown can save the first ten ticks.
        sum.Pipeline.Options["checkpoint_duration_millis"] = 3_600_000;
        var job = await server.Client.SubmitAsync(sum.Pipeline);
        await job.UntilAsync(() => sum.Read.Values.Count == 10);

        await server.RestartAsync("TERM");
        sum.AvailableTicks = 20;
        var resumedJob = new SubmittedJob(server.Client.Jobs, job.Id);
        await resumedJob.UntilAsync(() => sum.Read.Values.Contains(19));
        await resumedJob.DrainAsync();
        await resumedJob.EndsAsync(State.Drained);

        Assert.Equal(Numbers.Below(20), sum.Read.Sorted);
        Assert.Equal(Numbers.Below(20), sum.Committed.Sorted);
        Assert.Equal([190], sum.StateTotal.Values);
    }

    private static List<string> ExpectedCountsInWindows(long tickCount)
    {
        var counts = Numbers.Below(tickCount).CountBy(tick => (Key: tick % KeyCount, WindowStart: tick / WindowSize * WindowSize));
        var descriptions = new List<string>();
        foreach (var ((key, start), count) in counts)
        {
            descriptions.Add($"[{start}, {start + WindowSize}) ({key}, {count})");
        }

        descriptions.Sort(StringComparer.Ordinal);
        return descriptions;
    }

    /// <summary>Makes a tick source pause often, and tells the test how far it has come. The source calls it from the harness.</summary>
    private sealed class TickThrottle
    {
        private const int ReadsBetweenPauses = 64;

        private long _reads;
        private long _furthestTick;
        private long _end = long.MaxValue;

        /// <summary>This counts a tick again when it is replayed.</summary>
        public long Reads => Interlocked.Read(ref _reads);

        public long FurthestTick => Interlocked.Read(ref _furthestTick);

        public void StopAt(long end) => Volatile.Write(ref _end, end);

        public bool IsAvailable(long tick)
        {
            Volatile.Write(ref _furthestTick, Math.Max(FurthestTick, tick));
            if (tick >= Volatile.Read(ref _end))
            {
                return false;
            }

            var reads = Interlocked.Increment(ref _reads);
            return reads % ReadsBetweenPauses != 0;
        }
    }
}
