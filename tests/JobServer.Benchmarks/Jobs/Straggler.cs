using System.Diagnostics;
using JobServer.Testing.Sdk;

namespace JobServer.Benchmarks.Jobs;

/// <summary>
/// How well dynamic splitting shares out skewed work. A splittable DoFn reads ten "files", of which one holds nine tenths of the records,
/// and none is split beforehand.
/// </summary>
internal static class Straggler
{
    private const int MillisPerRecord = 10;

    private static readonly long[] RecordsPerFile = [810, 10, 10, 10, 10, 10, 10, 10, 10, 10];

    public static async Task RunAsync()
    {
        foreach (var slots in new[] { 1, 2, 4 })
        {
            await using var server = await Measure.StartServerAsync($"--slots={slots}");
            var pipeline = new ScriptedPipeline();
            pipeline.Create(RecordsPerFile).ParDo("Read", SlowReader());

            var started = Stopwatch.GetTimestamp();
            var job = await server.Client.RunAsync(pipeline);
            var records = await job.CounterAsync("records");
            var seconds = Stopwatch.GetElapsedTime(started).TotalSeconds;
            Console.WriteLine($"{records} records of {MillisPerRecord} ms on {slots} slots: {seconds:0.0} s");
        }
    }

    private static DoFn<long, long> SlowReader()
    {
        return new DoFn<long, long>((_, context) => Read(context)) { Restriction = records => new(0, records) };

        static void Read(Context<long> context)
        {
            foreach (var record in context.Claims())
            {
                Thread.Sleep(MillisPerRecord);
                context.Count("records");
            }
        }
    }
}
