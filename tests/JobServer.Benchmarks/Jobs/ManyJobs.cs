using System.Diagnostics;
using JobServer.Testing.Sdk;

namespace JobServer.Benchmarks.Jobs;

/// <summary>Small jobs, one after another: what each costs, and whether the server keeps anything of them.</summary>
internal static class ManyJobs
{
    private const int Batches = 5;
    private const int JobsPerBatch = 1_000;

    /// <summary>This is long enough for the server to find itself idle, and give memory back.</summary>
    private static readonly TimeSpan PauseAfterBatch = TimeSpan.FromSeconds(12);

    public static async Task RunAsync()
    {
        await using var server = await Measure.StartServerAsync();
        var process = server.Child.Process;
        for (var batch = 1; batch <= Batches; batch++)
        {
            var started = Stopwatch.GetTimestamp();
            var cpuBefore = Measure.CpuSeconds(process);
            for (var job = 0; job < JobsPerBatch; job++)
            {
                var pipeline = new ScriptedPipeline();
                pipeline.Create("a", "b", "a").Map(word => (word, 1L)).SumPerKey().Collect();
                await server.Client.RunAsync(pipeline);
            }

            var millisEach = Stopwatch.GetElapsedTime(started).TotalMilliseconds / JobsPerBatch;
            var cpuMillisEach = (Measure.CpuSeconds(process) - cpuBefore) * 1000 / JobsPerBatch;
            await Task.Delay(PauseAfterBatch);
            Console.WriteLine(
                $"{batch * JobsPerBatch:N0} jobs: {millisEach:0.0} ms each, {cpuMillisEach:0.0} ms of it server CPU; "
                + $"then {Measure.ResidentMegabytes(process)} MB resident, {process.Threads.Count} threads, {process.HandleCount} handles");
        }
    }
}
