using System.Collections.Concurrent;
using System.Diagnostics;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Benchmarks.Jobs;

/// <summary>Streaming jobs through the scripted SDK, each with a checkpoint after every round.</summary>
internal static class StreamingJobs
{
    private const int ElementsPerRound = 100;
    private const int MeasuredRounds = 1_000;
    private const int LatencyWarmUpMillis = 3_000;
    private const int SoakMinutes = 20;

    private static long NowMillis => DateTimeOffset.UtcNow.ToUnixTimeMilliseconds();

    /// <summary>What a round of new elements costs, with few keys in state and with very many.</summary>
    public static async Task StateSizeAsync()
    {
        await MeasureRoundsAsync(keys: 5_000);
        await MeasureRoundsAsync(keys: 5_000_000);
    }

    /// <summary>The time from when an element is available at its source until it has been through a GroupByKey.</summary>
    public static async Task LatencyAsync()
    {
        await MeasureLatencyAsync(intervalMillis: 100);
        await MeasureLatencyAsync(intervalMillis: 1000);
    }

    /// <summary>Twenty minutes of steady input into sessions and a stateful DoFn, with keys that never come back.</summary>
    public static async Task SoakAsync()
    {
        await using var server = await Measure.StartServerAsync();
        var start = NowMillis;
        var pipeline = NewPipeline(server, intervalMillis: 1000);

        // Offset n is due n milliseconds after the start, and each key has ten elements.
        var events = pipeline.Impulse().ParDo("Source", UnboundedSource(context =>
        {
            foreach (var offset in context.Claims(offset => start + offset <= NowMillis, resumeMillis: 1000))
            {
                context.EmitAt((offset / 10, offset), start + offset);
                context.AdvanceWatermark(start + offset);
            }
        }));
        events.WindowInto(WindowingSpec.Sessions(30_000))
            .GroupByKey()
            .ParDo<long>("Count", (group, context) => context.Count("elements", group.Values.Count()));
        var seen = new BagCell<long>("seen");
        var remember = new DoFn<(long, long), long>((pair, context) => context.Add(seen, pair.Item2)) { State = [seen] };
        events.WindowInto(WindowingSpec.Fixed(30_000)).ParDo("Remember", remember);

        var job = await server.Client.SubmitAsync(pipeline);
        for (var minute = 1; minute <= SoakMinutes; minute++)
        {
            await Task.Delay(TimeSpan.FromMinutes(1));
            ThrowIfFailed(job);
            var elements = await job.CounterAsync("elements");
            Console.WriteLine(
                $"minute {minute,2}: {elements,9:N0} elements through, {Measure.ResidentMegabytes(server.Child.Process)} MB resident, "
                + $"checkpoints {CheckpointMegabytes(server):0.00} MB");
        }
    }

    private static async Task MeasureRoundsAsync(int keys)
    {
        await using var server = await Measure.StartServerAsync();
        var random = new Random(1);
        var roundStarts = new ConcurrentQueue<(long Time, double CpuSeconds)>();
        var pipeline = NewPipeline(server, intervalMillis: 1);
        var committedRounds = 0L;

        // An offset is available only once the one before has been committed, so no round has two. The first fills the state, with
        // panes that never fire, since the window is global.
        var source = UnboundedSource(context =>
        {
            foreach (var round in context.Claims(round => round <= Interlocked.Read(ref committedRounds), resumeMillis: 0))
            {
                context.OnCommit(() => Interlocked.Increment(ref committedRounds));
                roundStarts.Enqueue((Stopwatch.GetTimestamp(), Measure.CpuSeconds(server.Child.Process)));
                var elements = round == 0 ? keys : ElementsPerRound;
                for (var i = 0L; i < elements; i++)
                {
                    var key = round == 0 ? i : random.Next(keys);
                    context.Emit((key, round));
                }
            }
        });
        pipeline.Impulse().ParDo("Source", source with { Finalizes = true }).GroupByKey().Map(group => group.Key);

        // The first round is not measured, and the end of the last that is shows as the start of one more.
        var job = await server.Client.SubmitAsync(pipeline);
        while (roundStarts.Count < MeasuredRounds + 2)
        {
            await Task.Delay(500);
            ThrowIfFailed(job);
        }

        var first = roundStarts.ElementAt(1);
        var last = roundStarts.ElementAt(MeasuredRounds + 1);
        var millisEach = Stopwatch.GetElapsedTime(first.Time, last.Time).TotalMilliseconds / MeasuredRounds;
        var cpuMillisEach = (last.CpuSeconds - first.CpuSeconds) * 1000 / MeasuredRounds;
        Console.WriteLine(
            $"{keys,9:N0} keys: a round of {ElementsPerRound} takes {millisEach:0.0} ms and {cpuMillisEach:0.0} ms of server CPU; "
            + $"peak {server.Child.Process.PeakWorkingSet64 / 1_000_000} MB resident, checkpoints {CheckpointMegabytes(server):0.0} MB");
    }

    private static async Task MeasureLatencyAsync(int intervalMillis)
    {
        await using var server = await Measure.StartServerAsync();
        var start = NowMillis;
        var delays = new ConcurrentQueue<double>();
        var pipeline = NewPipeline(server, intervalMillis);

        // The source blocks for its next element and never yields, so that the interval alone ends its rounds.
        var source = UnboundedSource(context =>
        {
            foreach (var offset in context.Claims())
            {
                var dueAt = start + offset;
                Thread.Sleep((int)Math.Max(0, dueAt - NowMillis));
                context.Emit((offset % 100, dueAt));
            }
        });
        pipeline.Impulse()
            .ParDo("Source", source)
            .WindowInto(WindowingSpec.Global with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Count(1)) })
            .GroupByKey()
            .ParDo<long>("Measure", (group, _) =>
            {
                foreach (var dueAt in group.Values.Where(dueAt => dueAt > start + LatencyWarmUpMillis))
                {
                    delays.Enqueue(NowMillis - dueAt);
                }
            });

        var job = await server.Client.SubmitAsync(pipeline);
        await Task.Delay(TimeSpan.FromSeconds(15));
        ThrowIfFailed(job);
        Console.WriteLine(
            $"interval {intervalMillis,4} ms, 1,000 elements a second: median delay {Measure.Percentile(delays, 0.5)} ms, "
            + $"99th percentile {Measure.Percentile(delays, 0.99)} ms");
    }

    private static ScriptedPipeline NewPipeline(ServerProcess server, int intervalMillis) => new()
    {
        Options =
        {
            ["streaming"] = true,
            ["batch_interval_millis"] = intervalMillis,
            ["checkpoint_dir"] = server.Folder["checkpoints"],
        },
    };

    private static DoFn<byte[], (long, long)> UnboundedSource(Action<Context<(long, long)>> read) =>
        new((_, context) => read(context)) { Restriction = _ => new(0, Offsets.Endless), Unbounded = true };

    private static double CheckpointMegabytes(ServerProcess server)
    {
        // The running job may delete a file after it has been listed.
        var files = new DirectoryInfo(server.Folder["checkpoints"]).EnumerateFiles();
        return files.Sum(file => file.Exists ? file.Length : 0) / 1e6;
    }

    private static void ThrowIfFailed(SubmittedJob job)
    {
        if (job.Error.Length > 0)
        {
            throw new InvalidOperationException(job.Error);
        }
    }
}
