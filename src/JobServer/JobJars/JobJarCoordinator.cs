using System.Globalization;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Model;
using JobServer.Model.Metrics;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Security;
using JobServer.Spark.Engine;
using JobServer.Spark.Jars;
using Microsoft.Extensions.Logging.Abstractions;

namespace JobServer.JobJars;

/// <summary>Runs the job of a job jar beside its Spark driver. There is no server, so the job's messages go to the driver's log.</summary>
internal sealed class JobJarCoordinator(Submission job, ServerSettings settings)
{
    private const int MaxMetricLines = 200;

    private readonly Secrets secrets = new(job.Pipeline, job.Options.Sent, settings.Get(Flags.Conf));

    /// <returns>The exit status: 0 only if the job is DONE or DRAINED.</returns>
    /// <exception cref="FailureException">The jar is damaged, or its pipeline is refused.</exception>
    public static async Task<int> RunAsync(string jar, string? jobName, ServerSettings settings)
    {
        await using var engine = new JobJarEngine(settings.Spark, TimeProvider.System);
        var reader = new JobJarReader(Path.Combine(engine.ScratchFolder, "artifacts"), settings.Get(Flags.MaxPipelineSize), settings.Get(Flags.MaxArtifactSize));
        var packed = reader.Read(jar, jobName);
        try
        {
            await using var backend = new Backend(settings, engine.ScratchFolder, TimeProvider.System, NullLogger.Instance);
            var job = new Admission(settings, backend) { InJobJar = true }.Admit(packed.Pipeline, packed.Options, packed.Name);
            return await new JobJarCoordinator(job, settings).RunAsync(engine, packed.Artifacts);
        }
        catch (RefusedException refusal)
        {
            throw FailureException.Fatal(refusal.Message, refusal);
        }
    }

    private async Task<int> RunAsync(JobJarEngine engine, IReadOnlyDictionary<string, string> artifacts)
    {
        job.Warnings.ToList().ForEach(warning => Print(Severity.Warn, warning));
        if (job.Options.TestMode)
        {
            Print(Severity.Notice, PlanPrinter.Print(job.Plan));
        }

        // In cluster mode this process lives in the driver's memory overhead, which is 384 MiB unless it is set.
        var definition = job.Define(settings, artifacts, Path.Combine(engine.ScratchFolder, "work")) with { MemoryLimit = settings.Get(Flags.MemoryLimit) ?? 64 << 20 };
        var run = new Coordinator(definition, engine, Log, TimeProvider.System);
        using var cancel = new CancellationTokenSource();
        var running = run.RunAsync(cancel.Token);
        if (await Task.WhenAny(running, engine.Dismissed) != running)
        {
            await cancel.CancelAsync();
        }

        try
        {
            var ending = await running;
            PrintMetrics(run);
            Print(Severity.Info, $"The job {job.Name} is {(ending == RunOutcome.Drained ? "DRAINED" : "DONE")}.");
            return 0;
        }
        catch (Exception error) when (error is FailureException or IOException or OperationCanceledException)
        {
            Print(Severity.Error, cancel.IsCancellationRequested ? $"The job {job.Name} is CANCELLED." : $"The job {job.Name} FAILED: {error.Message}");
            return CommandLine.Failed;
        }
    }

    private void PrintMetrics(Coordinator run)
    {
        var lines = from info in run.Metrics().Committed
                    where info.Labels.ContainsKey("NAME")
                    from number in MetricValues.Numbers(info)
                    select string.Create(CultureInfo.InvariantCulture, $"{info.Labels.GetValueOrDefault("PTRANSFORM")}: {$"{info.Labels["NAME"]} {number.Suffix}".TrimEnd()} = {number.Value}");
        lines.Order(StringComparer.Ordinal).Take(MaxMetricLines).ToList().ForEach(line => Print(Severity.Info, line));
    }

    private void Log(LogLine line)
    {
        var severity = line.Severity == Severity.Unspecified ? Severity.Info : line.Severity;
        if (severity >= job.Options.LogLevel)
        {
            Print(severity, line.Text);
        }
    }

    private void Print(Severity severity, string text) => Console.WriteLine(string.Create(
        CultureInfo.InvariantCulture,
        $"{DateTime.Now:yyyy-MM-dd HH:mm:ss.fff} {severity.ToString().ToUpperInvariant(),-5} {secrets.Hide(text).TrimEnd().Replace("\n", "\n    ")}"));
}
