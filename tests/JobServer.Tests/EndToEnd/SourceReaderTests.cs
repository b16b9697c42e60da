using System.Collections.Concurrent;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class SourceReadersOnEmbedded(EmbeddedServer server) : SourceReaderTests(server);

[Collection(nameof(OnSpark))]
public sealed class SourceReadersOnSpark(SparkServer server) : SourceReaderTests(server);

/// <summary>How the restrictions of an unbounded source are read: side by side, ahead of the rounds, and in one place.</summary>
public abstract class SourceReaderTests(SharedServer server) : EngineTests(server)
{
    private const int Partitions = 12;

    [SkippableTheory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task Rounds_go_on_while_more_restrictions_block_than_there_are_slots(bool partitionsComeInAStream)
    {
        using var released = new ManualResetEventSlim();
        var calledPartitions = new ConcurrentDictionary<long, bool>();
        var blocked = 0;
        var available = 0L;
        var read = Endless<long>((partition, context) =>
        {
            // Each partition returns once at first, since those of a stream share a bundle until they have been started.
            if (partition > 0 && !calledPartitions.TryAdd(partition, true) && !released.IsSet)
            {
                Interlocked.Increment(ref blocked);
                released.Wait(context.Stopping);
            }

            foreach (var offset in context.Claims(offset => partition == 0 && offset < Interlocked.Read(ref available)))
            {
                context.Emit(offset);
            }
        });
        var partitions = partitionsComeInAStream ? Pipeline.Ticks(tick => tick < Partitions) : AllPartitions(Pipeline);
        var committed = partitions.ParDo("Read", read).Reshuffle().Collect(onCommit: true);
        var job = await SubmitAsync();
        await job.UntilAsync(() => blocked == Partitions - 1);

        for (var count = 1; count <= 3; count++)
        {
            Interlocked.Increment(ref available);
            await job.UntilAsync(() => committed.Values.Count == count);
        }

        released.Set();
        await DrainAsync(job);
        Assert.Equal([0, 1, 2], committed.Sorted);
    }

    [SkippableFact]
    public async Task A_source_is_read_while_a_later_stage_runs_and_a_drain_takes_what_it_has_read()
    {
        var lastRead = -1L;
        var lastWritten = -1L;
        var sawReadAhead = false;
        var ticks = Pipeline.Ticks().Map(tick =>
        {
            // This keeps the rounds small.
            Thread.SpinWait(2000);
            Interlocked.Exchange(ref lastRead, tick);
            return ("key", tick);
        });
        var readTicks = ticks.Collect();
        var endOfRound = new TimerSpec("end of round");
        var write = new DoFn<(string, long Tick), long>((pair, context) =>
        {
            Interlocked.Exchange(ref lastWritten, pair.Tick);
            context.Emit(pair.Tick);
            context.Set(endOfRound, pair.Tick);
        })
        {
            // Nothing has been read beyond the round's last tick, unless the source goes on while this stage runs.
            Timers = [endOfRound],
            OnTimer = _ => sawReadAhead |= Interlocked.Read(ref lastRead) > Interlocked.Read(ref lastWritten),
        };
        var written = ticks.ParDo("Write", write).Collect();

        var job = await SubmitAsync();
        await job.UntilAsync(() => sawReadAhead);
        await DrainAsync(job);

        var expected = Enumerable.Range(0, (int)lastRead + 1).Select(tick => (long)tick);
        Assert.Equal(expected, written.Sorted);
        Assert.Equal(lastRead + 1, readTicks.Values.Count);
    }

    [SkippableFact]
    public async Task A_job_that_times_out_has_committed_all_that_its_source_read()
    {
        Pipeline.Options["streaming_timeout_ms"] = 500;
        var calls = 0L;
        Pipeline.Ticks().Map(_ => Interlocked.Increment(ref calls)).ParDo("Count", Library.Count<long>("read"));

        var job = await RunAsync();

        Assert.Equal(calls, await job.CounterAsync("read"));
    }

    [SkippableFact]
    public async Task A_source_with_a_side_input_reads_it_for_every_restriction()
    {
        var factor = Pipeline.Create(100L).AsIterable();
        var read = Endless<long>((partition, context) =>
        {
            foreach (var offset in context.Claims(offset => offset < 2))
            {
                context.Emit((partition * context.Read(factor).Single()) + offset);
            }
        });
        var values = AllPartitions(Pipeline).ParDo("Read", read with { Sides = [factor] }).Collect(onCommit: true);

        var job = await SubmitAsync();
        await job.UntilAsync(() => values.Values.Count >= 2 * Partitions);
        await DrainAsync(job);

        var expected = Enumerable.Range(0, Partitions).SelectMany(partition => new[] { 100L * partition, (100L * partition) + 1 });
        Assert.Equal(expected, values.Sorted);
    }

    private static DoFn<long, T> Endless<T>(Action<long, Context<T>> process) =>
        new(process) { Restriction = _ => new(0, Offsets.Endless), Unbounded = true };

    private static PCollection<long> AllPartitions(ScriptedPipeline pipeline)
    {
        pipeline.Options["batch_interval_millis"] = 20;
        return pipeline.Create([.. Enumerable.Range(0, Partitions).Select(partition => (long)partition)]);
    }

    private static async Task DrainAsync(SubmittedJob job)
    {
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);
    }
}
