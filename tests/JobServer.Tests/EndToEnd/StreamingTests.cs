using System.Collections.Concurrent;
using System.Diagnostics;
using JobServer.Model;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class StreamingOnEmbedded(EmbeddedServer server) : StreamingTests(server)
{
    [Fact]
    public async Task An_idle_slot_takes_part_of_a_running_restriction()
    {
        var calls = 0;
        var read = Pipeline.Impulse().ParDo("Straggle", new DoFn<byte[], long>((_, c) =>
        {
            Interlocked.Increment(ref calls);
            foreach (var offset in c.Claims())
            {
                // Alone it would take a minute, so only a split ends it soon.
                Thread.Sleep(Volatile.Read(ref calls) == 1 ? 20 : 0);
                c.Emit(offset);
            }
        })
        { Restriction = _ => new(0, 3000) }).Reshuffle().Collect();
        await RunAsync();
        Assert.True(calls > 1);
        Assert.Equal(Shorthands.Numbers(3000), read.Sorted);
    }
}

[Collection(nameof(OnSpark))]
public sealed class StreamingOnSpark(SparkServer server) : StreamingTests(server);

/// <summary>Unbounded sources, on the real clock.</summary>
public abstract class StreamingTests(SharedServer server) : EngineTests(server)
{
    [SkippableFact]
    public async Task A_source_that_never_yields_is_checkpointed_and_its_windows_close()
    {
        var counts = Pipeline.Ticks().WindowInto(Windowing.Fixed(1000)).Map(_ => ("ticks", 1L)).SumPerKey().Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => counts.Values.Count >= 30);
        await job.CancelAsync();
        await job.EndsAsync(State.Cancelled);
        Assert.All(counts.Elements, count => Assert.Equal((1000, Pane.Only), (count.Value.Value, count.Pane)));
        Assert.Distinct(counts.Elements.Select(count => count.Window));
    }

    [SkippableFact]
    public async Task Sources_that_never_yield_all_get_their_turn_though_there_are_more_than_slots()
    {
        Pipeline.Options["batch_interval_millis"] = 20;
        var seen = Pipeline.Create(Shorthands.Numbers(12)).ParDo("Partitions", new DoFn<long, (long, long)>((partition, c) =>
        {
            foreach (var offset in c.Claims())
            {
                c.Emit((partition, offset));
                Thread.Sleep(1);
            }
        })
        { Restriction = _ => new(0, Offsets.Endless), Unbounded = true }).Reshuffle().Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => seen.Values.Count(each => each.Item2 == 50) == 12);
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);
        Assert.All(seen.Sorted.GroupBy(each => each.Item1, each => each.Item2), offsets => Assert.Equal(Shorthands.Numbers(offsets.Count()), offsets));
    }

    [SkippableFact]
    public async Task Max_records_per_batch_ends_a_round_before_its_interval()
    {
        Pipeline.Options["batch_interval_millis"] = 3_600_000;
        Pipeline.Options["max_records_per_batch"] = 100;
        var ticks = Pipeline.Ticks().Reshuffle().Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => ticks.Values.Count >= 100);
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);
        Assert.Equal(Shorthands.Numbers(ticks.Values.Count), ticks.Sorted);
    }

    [SkippableFact]
    public async Task A_slow_consumer_holds_its_source_back()
    {
        using var release = new ManualResetEventSlim();
        long read = 0, blocked = 0;
        Pipeline.Ticks(_ => Interlocked.Increment(ref read) > 0).Reshuffle().Map(_ => Interlocked.Increment(ref blocked) > 0 && release.Wait(Eventually.Deadline));
        var job = await SubmitAsync();
        await job.UntilAsync(() => blocked > 0);
        await Eventually.TrueAsync(async () =>
        {
            var before = Interlocked.Read(ref read);
            await Task.Delay(300);
            return Interlocked.Read(ref read) == before;
        });
        await job.CancelAsync();
        release.Set();
        await job.EndsAsync(State.Cancelled);
    }

    [SkippableFact]
    public async Task A_source_is_not_resumed_before_the_delay_that_it_asked_for()
    {
        var polls = new ConcurrentQueue<long>();
        Pipeline.Ticks(
            _ =>
            {
                polls.Enqueue(Stopwatch.GetTimestamp());
                return false;
            },
            resumeMillis: 400);
        Pipeline.Options["batch_interval_millis"] = 100;
        var job = await SubmitAsync();
        await job.UntilAsync(() => polls.Count >= 4);
        Assert.All(polls.Zip(polls.Skip(1), Stopwatch.GetElapsedTime), pause => Assert.True(pause.TotalMilliseconds >= 390, $"It was resumed after {pause}."));
    }

    [SkippableFact]
    public async Task A_bounded_restriction_does_not_wait_for_the_delay_that_another_asked_for()
    {
        var read = Pipeline.Create(0L, 3_600_000L).ParDo("Poll", new DoFn<long, long>((delay, c) =>
        {
            // Each call takes one offset, and then asks to be resumed.
            var from = c.Restriction.From;
            foreach (var offset in c.Claims(next => next == from, resumeMillis: delay))
            {
                c.Emit(delay + offset);
            }
        })
        { Restriction = _ => new(0, 5) }).Collect();

        var job = await SubmitAsync();

        await job.UntilAsync(() => read.Values.Count == 6);
        Assert.Equal([0, 1, 2, 3, 4, 3_600_000], read.Sorted);
    }

    [SkippableFact]
    public async Task A_job_with_a_timeout_ends_as_done()
    {
        // The first round always runs, and reads all ten. The source never ends, so only the timeout can end the job.
        Pipeline.Options["streaming_timeout_ms"] = 500;
        Pipeline.Options["batch_interval_millis"] = 60_000;
        var ticks = Pipeline.Ticks(tick => tick < 10);
        var read = ticks.Collect();
        var sums = ticks.Map(tick => ("k", tick)).WindowInto(Windowing.Fixed(6)).SumPerKey().Collect();

        await RunAsync();

        Assert.Equal(Shorthands.Numbers(10), read.Sorted);
        Assert.Equal(["[0, 6) (k, 15)"], sums.InWindows());
    }

    [SkippableFact]
    public async Task An_unbounded_source_that_runs_out_ends_the_job()
    {
        var sum = Pipeline.Impulse().ParDo("Finite", Library.Range(100, splits: 2) with { Unbounded = true }).Map(n => (0L, n)).WindowInto(Windowing.Global).SumPerKey().Collect();
        await RunAsync();
        Assert.Equal([(0, 4950)], sum.Values);
    }

    [SkippableFact]
    public async Task Draining_stops_sources_fires_timers_and_closes_windows()
    {
        var alarm = new TimerFamily("alarm");
        var ticks = Pipeline.Ticks(tick => tick < 25).Map(tick => ("k", tick));
        var (read, sums) = (ticks.Collect(), ticks.WindowInto(Windowing.Fixed(10)).SumPerKey().Collect());
        var alarms = ticks.ParDo("Alarm", new DoFn<(string, long), long>((_, c) => c.Set(alarm, 1000)) { Timers = [alarm], OnTimer = c => c.Emit(c.Fired.Time) }).Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => read.Values.Count == 25 && sums.Values.Count == 2);
        Assert.Empty(alarms.Values);

        await job.DrainAsync();
        await job.EndsAsync(State.Drained);
        Assert.Equal(["[0, 10) (k, 45)", "[10, 20) (k, 145)", "[20, 30) (k, 110)"], sums.InWindows());
        Assert.Equal([1000], alarms.Values);
    }

    [SkippableFact]
    public async Task Draining_reads_what_the_source_truncates_its_restriction_to()
    {
        var read = Pipeline.Impulse().ParDo("Source", new DoFn<byte[], long>((_, c) => c.Claims(next => next < 5 || c.Restriction.To == 8).ToList().ForEach(c.Emit))
        {
            Restriction = _ => new(0, Offsets.Endless),
            Unbounded = true,
            Truncate = rest => rest with { To = 8 },
        }).Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => read.Values.Count == 5);
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);
        Assert.Equal(Shorthands.Numbers(8), read.Sorted);
    }

    [SkippableFact]
    public async Task A_processing_time_timer_fires_while_the_source_is_silent()
    {
        var later = new TimerFamily("later", ProcessingTime: true);
        var lateness = Pipeline.Ticks(tick => tick < 1, resumeMillis: 3_600_000).Map(tick => ("k", tick))
            .ParDo("Wait", new DoFn<(string, long), long>((_, c) => c.Set(later, Now() + 300)) { Timers = [later], OnTimer = c => c.Emit(Now() - c.Fired.Time) }).Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => lateness.Values.Count > 0);
        Assert.True(lateness.Values.Single() >= 0);

        static long Now() => DateTimeOffset.UtcNow.ToUnixTimeMilliseconds();
    }

    [SkippableFact]
    public async Task A_side_input_blocks_until_it_fires_and_then_follows_its_trigger()
    {
        long versions = 0, requests = 1;
        var latest = Pipeline.Ticks(tick => tick < Volatile.Read(ref versions), "Versions").Map(_ => ("version", 1L))
            .WindowInto(Windowing.Global with { Trigger = Triggers.Repeat(Triggers.Count(1)), Accumulating = true }).SumPerKey().AsIterable();
        var main = Pipeline.Ticks(tick => tick < Volatile.Read(ref requests), "Requests");
        var (asked, answers) = (main.Collect(), main.ParDo<long>("Answer", (_, c) => c.Emit(c.Read(latest).Single().Value), latest).Collect());
        var job = await SubmitAsync();
        await job.UntilAsync(() => asked.Values.Count == 1);
        Assert.Empty(answers.Values);

        versions = 1;
        await job.UntilAsync(() => answers.Values.Count == 1);
        Assert.Equal([1], answers.Values);

        versions = 2;
        await job.UntilAsync(() => Interlocked.Increment(ref requests) > 0 && answers.Values.Contains(2));
    }

    [SkippableFact]
    public async Task Bounded_input_joins_a_stream_and_metrics_and_logs_arrive_while_it_runs()
    {
        var factor = Pipeline.Create(10L).ParDo("Say", Library.Log<long>("the factor is ready")).AsIterable();
        var scaled = Pipeline.Flatten(Pipeline.Ticks(tick => tick < 3), Pipeline.Create(7L)).ParDo("Count", Library.Count<long>("seen"))
            .ParDo<long>("Scale", (n, c) => c.Emit(n * c.Read(factor).Single()), factor).Collect(onCommit: true);
        var job = await SubmitAsync();
        await job.UntilAsync(() => scaled.Values.Count == 4 && job.Log.Contains("the factor is ready"));
        await Eventually.TrueAsync(async () => await job.CounterAsync("seen") == 4);
        Assert.Equal([0, 10, 20, 70], scaled.Sorted);
        Assert.Equal(State.Running, job.State);
    }
}
