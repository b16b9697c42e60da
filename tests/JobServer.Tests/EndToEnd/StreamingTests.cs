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
        var slowUntilSplit = new DoFn<byte[], long>((_, context) =>
        {
            Interlocked.Increment(ref calls);
            foreach (var offset in context.Claims())
            {
                // Alone it would take a minute, so only a split ends it soon.
                Thread.Sleep(Volatile.Read(ref calls) == 1 ? 20 : 0);
                context.Emit(offset);
            }
        })
        {
            Restriction = _ => new(0, 3000),
        };
        var offsets = Pipeline.Impulse().ParDo("Straggle", slowUntilSplit).Reshuffle().Collect();

        await RunAsync();

        Assert.True(calls > 1);
        Assert.Equal(Numbers.Below(3000), offsets.Sorted);
    }

    [Fact]
    public async Task A_restriction_that_emits_nothing_is_split_once_its_tracker_shows_progress()
    {
        var calls = 0;
        var silent = new DoFn<byte[], long>((_, context) =>
        {
            var isFirstCall = Interlocked.Increment(ref calls) == 1;
            foreach (var offset in context.Claims())
            {
                if (isFirstCall && offset == 0)
                {
                    context.WaitForSplit();
                }

                context.Count("claimed");
            }
        })
        {
            Restriction = _ => new(0, 100),
        };
        Pipeline.Impulse().ParDo("Search", silent);

        var job = await RunAsync();

        Assert.True(calls > 1);
        Assert.Equal(100, await job.CounterAsync("claimed"));
    }
}

[Collection(nameof(OnSpark))]
public sealed class StreamingOnSpark(SparkServer server) : StreamingTests(server);

/// <summary>Unbounded sources, on the real clock.</summary>
public abstract class StreamingTests(SharedServer server) : EngineTests(server)
{
    private const int Hour = 3_600_000;

    [SkippableFact]
    public async Task A_source_that_never_yields_is_checkpointed_and_its_windows_close()
    {
        var counts = Pipeline.Ticks().WindowInto(WindowingSpec.Fixed(1000)).Map(_ => ("ticks", 1L)).SumPerKey().Collect();

        var job = await SubmitAsync();
        await job.UntilAsync(() => counts.Values.Count >= 30);
        await job.CancelAsync();
        await job.EndsAsync(State.Cancelled);

        Assert.All(counts.Values, count => Assert.Equal(1000, count.Value));
        Assert.All(counts.Elements, count => Assert.Equal(Pane.OnTimeAndOnly, count.Pane));
        Assert.Distinct(counts.Elements.Select(count => count.Window));
    }

    [SkippableFact]
    public async Task Sources_that_never_yield_all_get_their_turn_though_there_are_more_than_slots()
    {
        const int PartitionCount = 12;
        Pipeline.Options["batch_interval_millis"] = 20;
        var readForever = new DoFn<long, (long Partition, long Offset)>((partition, context) =>
        {
            foreach (var offset in context.Claims())
            {
                context.Emit((partition, offset));
                Thread.Sleep(1);
            }
        })
        {
            Restriction = _ => new(0, Offsets.Endless),
            Unbounded = true,
        };
        var records = Pipeline.Create(Numbers.Below(PartitionCount)).ParDo("Partitions", readForever).Reshuffle().Collect();

        var job = await SubmitAsync();
        await job.UntilAsync(() => records.Values.Count(record => record.Offset == 50) == PartitionCount);
        await DrainAsync(job);

        var offsetsByPartition = records.Sorted.GroupBy(record => record.Partition, record => record.Offset);
        Assert.All(offsetsByPartition, offsets => Assert.Equal(Numbers.Below(offsets.Count()), offsets));
    }

    [SkippableFact]
    public async Task Max_records_per_batch_ends_a_round_before_its_interval()
    {
        Pipeline.Options["batch_interval_millis"] = Hour;
        Pipeline.Options["max_records_per_batch"] = 100;
        var ticks = Pipeline.Ticks().Reshuffle().Collect();

        var job = await SubmitAsync();
        await job.UntilAsync(() => ticks.Values.Count >= 100);
        await DrainAsync(job);

        Assert.Equal(Numbers.Below(ticks.Values.Count), ticks.Sorted);
    }

    [SkippableFact]
    public async Task A_slow_consumer_holds_its_source_back()
    {
        using var consumerBlocked = new ManualResetEventSlim();
        using var releaseConsumer = new ManualResetEventSlim();
        long ticksRead = 0;
        Pipeline.Ticks(CountTick).Reshuffle().Map(_ => BlockUntilReleased());

        var job = await SubmitAsync();
        await job.UntilAsync(() => consumerBlocked.IsSet);

        await Eventually.TrueAsync(SourceIsAtRestAsync);
        await job.CancelAsync();
        releaseConsumer.Set();
        await job.EndsAsync(State.Cancelled);

        bool CountTick(long tick)
        {
            Interlocked.Increment(ref ticksRead);
            return true;
        }

        bool BlockUntilReleased()
        {
            consumerBlocked.Set();
            return releaseConsumer.Wait(Eventually.Deadline);
        }

        async Task<bool> SourceIsAtRestAsync()
        {
            var before = Interlocked.Read(ref ticksRead);
            await Task.Delay(300);
            return Interlocked.Read(ref ticksRead) == before;
        }
    }

    [SkippableFact]
    public async Task A_source_is_not_resumed_before_the_delay_that_it_asked_for()
    {
        var pollTimestamps = new ConcurrentQueue<long>();
        Pipeline.Options["batch_interval_millis"] = 100;
        Pipeline.Ticks(RecordPollAndFindNothing, resumeMillis: 400);

        var job = await SubmitAsync();
        await job.UntilAsync(() => pollTimestamps.Count >= 4);

        var pauses = pollTimestamps.Zip(pollTimestamps.Skip(1), Stopwatch.GetElapsedTime);
        Assert.All(pauses, pause => Assert.True(pause.TotalMilliseconds >= 390, $"It was resumed after {pause}."));

        bool RecordPollAndFindNothing(long tick)
        {
            pollTimestamps.Enqueue(Stopwatch.GetTimestamp());
            return false;
        }
    }

    [SkippableFact]
    public async Task A_bounded_restriction_does_not_wait_for_the_delay_that_another_asked_for()
    {
        // Each call takes one offset, and then asks to be resumed after the delay that is its element.
        var poll = new DoFn<long, long>((delay, context) =>
        {
            var first = context.Restriction.From;
            foreach (var offset in context.Claims(next => next == first, resumeMillis: delay))
            {
                context.Emit(delay + offset);
            }
        })
        {
            Restriction = _ => new(0, 5),
        };
        var read = Pipeline.Create(0L, Hour).ParDo("Poll", poll).Collect();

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
        var sums = ticks.Map(tick => ("k", tick)).WindowInto(WindowingSpec.Fixed(6)).SumPerKey().Collect();

        await RunAsync();

        Assert.Equal(Numbers.Below(10), read.Sorted);
        Assert.Equal(["[0, 6) (k, 15)"], sums.InWindows());
    }

    [SkippableFact]
    public async Task An_unbounded_source_that_runs_out_ends_the_job()
    {
        var numbers = Pipeline.Impulse().ParDo("Finite", Library.Range(100, splits: 2) with { Unbounded = true });
        var sum = numbers.Map(number => (0L, number)).WindowInto(WindowingSpec.Global).SumPerKey().Collect();

        await RunAsync();

        Assert.Equal([(0, 4950)], sum.Values);
    }

    [SkippableFact]
    public async Task Draining_stops_sources_fires_timers_and_closes_windows()
    {
        var alarm = new TimerSpec("alarm");
        var setAlarm = new DoFn<(string, long), long>((_, context) => context.Set(alarm, 1000))
        {
            Timers = [alarm],
            OnTimer = context => context.Emit(context.Fired.Time),
        };
        var ticks = Pipeline.Ticks(tick => tick < 25).Map(tick => ("k", tick));
        var read = ticks.Collect();
        var sums = ticks.WindowInto(WindowingSpec.Fixed(10)).SumPerKey().Collect();
        var alarms = ticks.ParDo("Alarm", setAlarm).Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => read.Values.Count == 25 && sums.Values.Count == 2);
        Assert.Empty(alarms.Values);

        await DrainAsync(job);

        Assert.Equal(["[0, 10) (k, 45)", "[10, 20) (k, 145)", "[20, 30) (k, 110)"], sums.InWindows());
        Assert.Equal([1000], alarms.Values);
    }

    [SkippableFact]
    public async Task Draining_reads_what_the_source_truncates_its_restriction_to()
    {
        const long TruncatedEnd = 8;
        var source = new DoFn<byte[], long>((_, context) =>
        {
            // Only five offsets are available until the restriction has been truncated.
            foreach (var offset in context.Claims(next => next < 5 || context.Restriction.To == TruncatedEnd))
            {
                context.Emit(offset);
            }
        })
        {
            Restriction = _ => new(0, Offsets.Endless),
            Unbounded = true,
            Truncate = rest => rest with { To = TruncatedEnd },
        };
        var read = Pipeline.Impulse().ParDo("Source", source).Collect();
        var job = await SubmitAsync();
        await job.UntilAsync(() => read.Values.Count == 5);

        await DrainAsync(job);

        Assert.Equal(Numbers.Below(8), read.Sorted);
    }

    [SkippableFact]
    public async Task A_processing_time_timer_fires_while_the_source_is_silent()
    {
        var later = new TimerSpec("later", ProcessingTime: true);
        var emitDelayOfTimer = new DoFn<(string, long), long>((_, context) => context.Set(later, Now() + 300))
        {
            Timers = [later],
            OnTimer = context => context.Emit(Now() - context.Fired.Time),
        };
        var oneTick = Pipeline.Ticks(tick => tick < 1, resumeMillis: Hour);
        var delays = oneTick.Map(tick => ("k", tick)).ParDo("Wait", emitDelayOfTimer).Collect();

        var job = await SubmitAsync();
        await job.UntilAsync(() => delays.Values.Count > 0);

        Assert.True(delays.Values.Single() >= 0);

        static long Now() => DateTimeOffset.UtcNow.ToUnixTimeMilliseconds();
    }

    [SkippableFact]
    public async Task A_side_input_blocks_until_it_fires_and_then_follows_its_trigger()
    {
        long versionCount = 0;
        long requestCount = 1;
        var onEachElement = WindowingSpec.Global with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Count(1)), Accumulating = true };
        var latestVersion = Pipeline.Ticks(tick => tick < Volatile.Read(ref versionCount), "Versions")
            .Map(_ => ("version", 1L))
            .WindowInto(onEachElement)
            .SumPerKey()
            .AsIterable();
        var requests = Pipeline.Ticks(tick => tick < Volatile.Read(ref requestCount), "Requests");
        var asked = requests.Collect();
        var answers = requests
            .ParDo<long>("Answer", (_, context) => context.Emit(context.Read(latestVersion).Single().Value), latestVersion)
            .Collect();

        var job = await SubmitAsync();
        await job.UntilAsync(() => asked.Values.Count == 1);
        Assert.Empty(answers.Values);

        Volatile.Write(ref versionCount, 1);
        await job.UntilAsync(() => answers.Values.Count == 1);
        Assert.Equal([1], answers.Values);

        // A request may come before the new version does, so the test keeps making them.
        Volatile.Write(ref versionCount, 2);
        await job.UntilAsync(() =>
        {
            Interlocked.Increment(ref requestCount);
            return answers.Values.Contains(2);
        });
    }

    [SkippableFact]
    public async Task Bounded_input_joins_a_stream_and_metrics_and_logs_arrive_while_it_runs()
    {
        var factor = Pipeline.Create(10L).ParDo("Say", Library.Log<long>("the factor is ready")).AsIterable();
        var numbers = Pipeline.Flatten(Pipeline.Ticks(tick => tick < 3), Pipeline.Create(7L));
        var scaled = numbers
            .ParDo("Count", Library.Count<long>("seen"))
            .ParDo<long>("Scale", (number, context) => context.Emit(number * context.Read(factor).Single()), factor)
            .Collect(onCommit: true);

        var job = await SubmitAsync();
        await job.UntilAsync(() => scaled.Values.Count == 4 && job.Log.Contains("the factor is ready"));
        await Eventually.TrueAsync(async () => await job.CounterAsync("seen") == 4);

        Assert.Equal([0, 10, 20, 70], scaled.Sorted);
        Assert.Equal(State.Running, job.State);
    }

    private static async Task DrainAsync(SubmittedJob job)
    {
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);
    }
}
