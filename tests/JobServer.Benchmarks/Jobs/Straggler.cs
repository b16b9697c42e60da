using System.Diagnostics;
using JobServer.Testing.Sdk;

namespace JobServer.Benchmarks.Jobs;

/// <summary>Ten "files" that a splittable DoFn reads, of which one holds nine tenths of the work, and none is split beforehand.</summary>
internal static class Straggler
{
    public static async Task RunAsync()
    {
        foreach (var slots in new[] { 1, 2, 4 })
        {
            await using var server = await Measure.ServerAsync($"--slots={slots}");
            var pipeline = new ScriptedPipeline();
            pipeline.Create([810L, .. Enumerable.Repeat(10L, 9)]).ParDo("Read", new DoFn<long, long>((_, c) =>
            {
                foreach (var record in c.Claims())
                {
                    Thread.Sleep(10);
                    c.Count("records");
                }
            })
            { Restriction = records => new(0, records) });
            var started = Stopwatch.GetTimestamp();
            var job = await server.Client.RunAsync(pipeline);
            Console.WriteLine($"{await job.CounterAsync("records")} records of 10 ms on {slots} slots: {Stopwatch.GetElapsedTime(started).TotalSeconds:0.0} s");
        }
    }
}
