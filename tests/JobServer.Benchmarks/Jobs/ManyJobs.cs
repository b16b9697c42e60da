using System.Diagnostics;
using JobServer.Testing.Sdk;

namespace JobServer.Benchmarks.Jobs;

/// <summary>Small jobs, one after another: what each costs, and whether the server keeps anything of them.</summary>
internal static class ManyJobs
{
    private const int Batch = 1_000;

    /// <summary>Long enough for the server to find itself idle, and give memory back.</summary>
    private static readonly TimeSpan Rest = TimeSpan.FromSeconds(12);

    public static async Task RunAsync()
    {
        await using var server = await Measure.ServerAsync();
        var process = server.Child.Process;
        for (var done = Batch; done <= 5 * Batch; done += Batch)
        {
            var (started, cpu) = (Stopwatch.GetTimestamp(), Measure.CpuSeconds(process));
            for (var job = 0; job < Batch; job++)
            {
                var pipeline = new ScriptedPipeline();
                pipeline.Create("a", "b", "a").Map(word => (word, 1L)).SumPerKey().Collect();
                await server.Client.RunAsync(pipeline);
            }

            var each = $"{Stopwatch.GetElapsedTime(started).TotalMilliseconds / Batch:0.0} ms each, {(Measure.CpuSeconds(process) - cpu) * 1000 / Batch:0.0} ms of it server CPU";
            await Task.Delay(Rest);
            Console.WriteLine($"{done:N0} jobs: {each}; then {Measure.ResidentMegabytes(process)} MB resident, {process.Threads.Count} threads, {process.HandleCount} handles");
        }
    }
}
