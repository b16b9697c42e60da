using System.Diagnostics;
using JobServer.Testing;

namespace JobServer.Benchmarks.Jobs;

internal static class Measure
{
    public static Task<ServerProcess> ServerAsync(params string[] flags) => ServerProcess.StartAsync(["--memory-limit=256m", .. flags]);

    public static double CpuSeconds(Process process)
    {
        process.Refresh();
        return process.TotalProcessorTime.TotalSeconds;
    }

    public static long ResidentMegabytes(Process process)
    {
        process.Refresh();
        return process.WorkingSet64 / 1_000_000;
    }

    public static double Percentile(IEnumerable<double> values, double fraction)
    {
        var sorted = values.Order().ToList();
        return sorted[(int)((sorted.Count - 1) * fraction)];
    }

    /// <summary>The median of five runs, after one to warm up.</summary>
    public static async Task<double> MedianCpuSecondsAsync(Process process, Func<Task> work)
    {
        var runs = new List<double>();
        for (var run = 0; run < 6; run++)
        {
            var before = CpuSeconds(process);
            await work();
            runs.Add(CpuSeconds(process) - before);
        }

        return Percentile(runs.Skip(1), 0.5);
    }
}
