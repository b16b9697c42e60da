using System.Collections.Concurrent;
using System.Diagnostics;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Benchmarks.Jobs;

/// <summary>Streaming jobs through the scripted SDK, each with a checkpoint after every round.</summary>
internal static class Streaming
{
    private const int ElementsPerRound = 100;
    private const int Rounds = 1_000;

    private static long Now => DateTimeOffset.UtcNow.ToUnixTimeMilliseconds();

    /// <summary>What a round of new elements costs, with few keys in state and with very many.</summary>
    public static async Task StateSizeAsync()
    {
        foreach (var keys in new[] { 5_000, 5_000_000 })
        {
            await using var server = await Measure.ServerAsync();
            var (random, marks) = (new Random(1), new ConcurrentQueue<(long Time, double Cpu)>());
            var pipeline = Pipeline(server, intervalMillis: 600_000);

            // Each offset is one round. The first fills the state: panes that never fire, since the window is global.
            pipeline.Impulse().ParDo("Source", Endless<(long, long)>(c =>
            {
                var claimed = false;
                foreach (var round in c.Claims(_ => !claimed, resumeMillis: 0))
                {
                    claimed = true;
                    marks.Enqueue((Stopwatch.GetTimestamp(), Measure.CpuSeconds(server.Child.Process)));
                    for (var i = 0L; i < (round == 0 ? keys : ElementsPerRound); i++)
                    {
                        c.Emit((round == 0 ? i : random.Next(keys), round));
                    }
                }
            })).GroupByKey().Map(group => group.Key);
            var job = await server.Client.SubmitAsync(pipeline);
            while (marks.Count < Rounds + 2)
            {
                await Task.Delay(500);
                ThrowIfFailed(job);
            }

            var steady = marks.Skip(1).Take(Rounds + 1).ToList();
            Console.WriteLine(
                $"{keys,9:N0} keys: a round of {ElementsPerRound} takes {Stopwatch.GetElapsedTime(steady[0].Time, steady[^1].Time).TotalMilliseconds / Rounds:0.0} ms " +
                $"and {(steady[^1].Cpu - steady[0].Cpu) * 1000 / Rounds:0.0} ms of server CPU; " +
                $"peak {server.Child.Process.PeakWorkingSet64 / 1_000_000} MB resident, checkpoints {CheckpointMegabytes(server):0.0} MB");
        }
    }

    /// <summary>From the moment an element is available at its source until it has been through a GroupByKey.</summary>
    public static async Task LatencyAsync()
    {
        foreach (var interval in new[] { 100, 1000 })
        {
            await using var server = await Measure.ServerAsync();
            var (start, delays) = (Now, new ConcurrentQueue<double>());
            var pipeline = Pipeline(server, interval);

            // The source blocks for its next element and never yields, so that the interval alone ends its rounds.
            pipeline.Impulse().ParDo("Source", Endless<(long, long)>(c =>
                {
                    foreach (var offset in c.Claims())
                    {
                        Thread.Sleep((int)Math.Max(0, start + offset - Now));
                        c.Emit((offset % 100, start + offset));
                    }
                }))
                .WindowInto(Windowing.Global with { Trigger = Triggers.Repeat(Triggers.Count(1)) })
                .GroupByKey()
                .ParDo<long>("Measure", (group, _) => group.Values.Where(born => born > start + 3_000).ToList().ForEach(born => delays.Enqueue(Now - born)));
            var job = await server.Client.SubmitAsync(pipeline);
            await Task.Delay(TimeSpan.FromSeconds(15));
            ThrowIfFailed(job);
            Console.WriteLine(
                $"interval {interval,4} ms, 1,000 elements a second: median delay {Measure.Percentile(delays, 0.5)} ms, 99th percentile {Measure.Percentile(delays, 0.99)} ms");
        }
    }

    /// <summary>Twenty minutes of steady input into sessions and a stateful DoFn, with keys that never come back.</summary>
    public static async Task SoakAsync()
    {
        await using var server = await Measure.ServerAsync();
        var (start, seen) = (Now, new BagCell<long>("seen"));
        var pipeline = Pipeline(server, intervalMillis: 1000);
        var events = pipeline.Impulse().ParDo("Source", Endless<(long, long)>(c =>
        {
            foreach (var offset in c.Claims(offset => start + offset <= Now, resumeMillis: 1000))
            {
                c.EmitAt((offset / 10, offset), start + offset);
                c.AdvanceWatermark(start + offset);
            }
        }));
        events.WindowInto(Windowing.Sessions(30_000)).GroupByKey().ParDo<long>("Count", (group, c) => c.Count("elements", group.Values.Count()));
        events.WindowInto(Windowing.Fixed(30_000)).ParDo("Remember", new DoFn<(long, long), long>((pair, c) => c.Add(seen, pair.Item2)) { State = [seen] });
        var job = await server.Client.SubmitAsync(pipeline);
        for (var minute = 1; minute <= 20; minute++)
        {
            await Task.Delay(TimeSpan.FromMinutes(1));
            ThrowIfFailed(job);
            Console.WriteLine(
                $"minute {minute,2}: {await job.CounterAsync("elements"),9:N0} elements through, {Measure.ResidentMegabytes(server.Child.Process)} MB resident, " +
                $"checkpoints {CheckpointMegabytes(server):0.00} MB");
        }
    }

    private static ScriptedPipeline Pipeline(ServerProcess server, int intervalMillis) =>
        new() { Options = { ["streaming"] = true, ["batch_interval_millis"] = intervalMillis, ["checkpoint_dir"] = server.Folder["checkpoints"] } };

    private static DoFn<byte[], T> Endless<T>(Action<Context<T>> read) => new((_, c) => read(c)) { Restriction = _ => new(0, Offsets.Endless), Unbounded = true };

    private static double CheckpointMegabytes(ServerProcess server) =>
        new DirectoryInfo(server.Folder["checkpoints"]).EnumerateFiles().Sum(file => file.Exists ? file.Length : 0) / 1e6;

    private static void ThrowIfFailed(SubmittedJob job)
    {
        if (job.Error.Length > 0)
        {
            throw new InvalidOperationException(job.Error);
        }
    }
}
