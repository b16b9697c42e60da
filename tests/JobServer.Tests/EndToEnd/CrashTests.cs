using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

public sealed class CrashTests
{
    [Fact]
    public async Task A_stateful_windowed_count_killed_twenty_times_ends_with_exact_totals()
    {
        const int Keys = 7, WindowSize = 500;
        using var checkpoints = new TempFolder();
        await using var server = await ServerProcess.StartAsync();
        long reads = 0, furthest = 0, end = long.MaxValue;
        var count = new BagCell<long>("count");
        var pipeline = new ScriptedPipeline { Options = { ["checkpoint_dir"] = checkpoints.Path } };
        var keyed = pipeline.Ticks(Admit).Map(tick => (tick % Keys, 1L)).WindowInto(Windowing.Fixed(WindowSize));
        var byState = keyed.ParDo("Count", new DoFn<(long, long), (long, long)>((_, c) => c.Add(count, 1))
        { State = [count], OnWindowExpiration = c => c.Emit((c.Key<long>(), c.Read(count).Sum())) }).Collect();
        var byGroup = keyed.SumPerKey().Collect();

        var random = new Random(5);
        var job = await server.Client.SubmitAsync(pipeline);
        for (var kill = 0; kill < 20; kill++)
        {
            // Most kills come some rounds into a run, and some while it is still starting.
            var due = Interlocked.Read(ref reads) + (kill % 5 == 4 ? 0 : random.Next(100, 600));
            await job.UntilAsync(() => Interlocked.Read(ref reads) >= due);
            await Task.Delay(random.Next(60));
            await server.RestartAsync("KILL");
            job = new SubmittedJob(server.Client.Jobs, job.Id);
        }

        Volatile.Write(ref end, ((Interlocked.Read(ref furthest) / WindowSize) + 2) * WindowSize);
        await job.UntilAsync(() => byGroup.Elements.Any(each => each.Window.End == end));
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);

        // A pane may be emitted again after a crash, but never with another total.
        var expected = Shorthands.Numbers(end).CountBy(tick => (Key: tick % Keys, Start: tick / WindowSize * WindowSize))
            .Select(each => $"[{each.Key.Start}, {each.Key.Start + WindowSize}) ({each.Key.Key}, {each.Value})").Order(StringComparer.Ordinal).ToList();
        Assert.Equal(expected, byState.InWindows().Distinct());
        Assert.Equal(expected, byGroup.InWindows().Distinct());
        Assert.True(furthest > 2000, "The job made no headway between the kills.");

        bool Admit(long tick)
        {
            var admitted = tick < Volatile.Read(ref end) && Interlocked.Increment(ref reads) % 64 != 0;
            Volatile.Write(ref furthest, Math.Max(furthest, tick));
            return admitted;
        }
    }

    [Fact]
    public async Task A_server_told_to_stop_checkpoints_and_the_next_one_goes_on()
    {
        using var checkpoints = new TempFolder();
        await using var server = await ServerProcess.StartAsync();
        var sum = new RunningSum(checkpoints.Path, available: 10) { Pipeline = { Options = { ["checkpoint_duration_millis"] = 3_600_000 } } };
        var job = await server.Client.SubmitAsync(sum.Pipeline);
        await job.UntilAsync(() => sum.Read.Values.Count == 10);

        await server.RestartAsync("TERM");
        sum.Available = 20;
        job = new SubmittedJob(server.Client.Jobs, job.Id);
        await job.UntilAsync(() => sum.Read.Values.Contains(19));
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);
        Assert.Equal(Shorthands.Numbers(20), sum.Read.Sorted);
        Assert.Equal(Shorthands.Numbers(20), sum.Committed.Sorted);
        Assert.Equal([190], sum.StateTotal.Values);
    }
}
