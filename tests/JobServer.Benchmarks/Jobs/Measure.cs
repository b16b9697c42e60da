using System.Diagnostics;
using JobServer.Testing;

namespace JobServer.Benchmarks.Jobs;

/// <summary>Starts the server for a benchmark, and reads what it uses.</summary>
internal static class Measure
{
    private const int WarmUpRuns = 1;
    private const int MeasuredRuns = 5;

    public static Task<ServerProcess> StartServerAsync(params string[] flags) =>
        ServerProcess.StartAsync(["--memory-limit=256m", .. flags]);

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

    /// <summary>The processor time that a process uses for one run of the work.</summary>
    public static async Task<double> MedianCpuSecondsAsync(Process process, Func<Task> work)
    {
        var runs = new List<double>();
        for (var run = 0; run < WarmUpRuns + MeasuredRuns; run++)
        {
            var before = CpuSeconds(process);
            await work();
            runs.Add(CpuSeconds(process) - before);
        }

        return Percentile(runs.Skip(WarmUpRuns), 0.5);
    }
}
