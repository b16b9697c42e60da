using System.Globalization;
using JobServer.Configuration;
using JobServer.Execution;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Model.Metrics;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Security;
using JobServer.Spark.Engine;
using JobServer.Spark.Jars;
using Microsoft.Extensions.Logging;

namespace JobServer.JobJars;

/// <summary>
/// Runs the job of a job jar, in a process that the jar's Spark driver started. There is no Job API and no history: the job is
/// admitted, coordinated to its end, and its messages are printed for the driver's log.
/// </summary>
internal sealed class JobJarRunner(Submission submission, ServerSettings settings, DriverConsole console, ILogger log)
{
    private const int MaxMetricLines = 200;

    // In cluster mode this process lives in the driver's memory overhead, which is 384 MiB unless it is set.
    private const long DefaultMemoryLimit = 64 << 20;

    /// <param name="jobName">Chooses among the jobs in the jar.</param>
    /// <returns>The exit status, which is 0 only if the job is DONE or DRAINED.</returns>
    /// <exception cref="FailureException">The jar is damaged, or its pipeline is refused.</exception>
    public static async Task<int> RunAsync(string jar, string? jobName, ServerSettings settings)
    {
        var console = new DriverConsole();
        var log = new JobLogger(LogSources.Server, console.Print, TimeProvider.System);
        var engineLog = new JobLogger(LogSources.SparkEngine, line => console.PrintIfAtLeast(Severity.Info, line), TimeProvider.System);
        await using var engine = new JobJarEngine(settings.Spark, TimeProvider.System, engineLog);

        var artifactFolder = Path.Combine(engine.ScratchFolder, "artifacts");
        var reader = new JobJarReader(artifactFolder, settings.Get(Flags.MaxPipelineSize), settings.Get(Flags.MaxArtifactSize));
        var packed = reader.Read(jar, jobName);
        var admission = new Admission(settings, new PipelinePlanner(settings)) { InJobJar = true };
        Submission submission;
        try
        {
            submission = admission.Admit(packed.Pipeline, packed.Options, packed.Name);
        }
        catch (SubmissionRefusedException e)
        {
            throw FailureException.Fatal(e.Message, e);
        }

        console.Mask(new JobSecrets(submission.Pipeline, submission.Options.Sent, settings.Get(Flags.Conf)));
        var runner = new JobJarRunner(submission, settings, console, log);
        return await runner.RunJobAsync(engine, packed.Artifacts);
    }

    private async Task<int> RunJobAsync(JobJarEngine engine, IReadOnlyDictionary<string, string> artifacts)
    {
        LogOpeningMessages();
        var coordinator = CreateCoordinator(engine, artifacts);
        using var cancel = new CancellationTokenSource();
        var running = coordinator.RunAsync(cancel.Token);

        // The job is cancelled if the driver ends first, or a signal asks this process to stop.
        var firstToEnd = await Task.WhenAny(running, engine.StopRequested);
        if (firstToEnd != running)
        {
            await cancel.CancelAsync();
        }

        try
        {
            var outcome = await running;
            LogUserMetrics(coordinator.Metrics());
            log.JarJobEnded(submission.Name, outcome == RunOutcome.Drained ? "DRAINED" : "DONE");
            return CommandLine.Succeeded;
        }
        catch (Exception e) when (e is FailureException or IOException or OperationCanceledException)
        {
            if (cancel.IsCancellationRequested)
            {
                log.JarJobCancelled(submission.Name);
            }
            else
            {
                log.JarJobFailed(submission.Name, e.Message);
            }

            return CommandLine.Failed;
        }
    }

    private Coordinator CreateCoordinator(JobJarEngine engine, IReadOnlyDictionary<string, string> artifacts)
    {
        var request = submission.ToExecutionRequest(settings, artifacts, Path.Combine(engine.ScratchFolder, "work"));
        request = request with { MemoryLimit = settings.Get(Flags.MemoryLimit) ?? DefaultMemoryLimit };
        return new Coordinator(request, engine, line => console.PrintIfAtLeast(submission.Options.LogLevel, line), TimeProvider.System);
    }

    private void LogOpeningMessages()
    {
        foreach (var warning in submission.Warnings)
        {
            log.Warn(warning);
        }

        if (submission.Options.TestMode)
        {
            // An ILogger has no level for Beam's NOTICE.
            console.Print(new LogLine { Severity = Severity.Notice, Text = PlanPrinter.Print(submission.Plan) });
        }
    }

    /// <summary>No client can ask for the job's metrics, so those that the user's code named are logged.</summary>
    private void LogUserMetrics(JobMetrics metrics)
    {
        var lines = new List<string>();
        foreach (var metric in metrics.Committed)
        {
            if (!metric.Labels.TryGetValue("NAME", out var name))
            {
                continue;
            }

            var transform = metric.Labels.GetValueOrDefault("PTRANSFORM");
            foreach (var number in MetricValues.Numbers(metric))
            {
                var label = $"{name} {number.Suffix}".TrimEnd();
                lines.Add(string.Create(CultureInfo.InvariantCulture, $"{transform}: {label} = {number.Value}"));
            }
        }

        lines.Sort(StringComparer.Ordinal);
        foreach (var line in lines.Take(MaxMetricLines))
        {
            log.Info(line);
        }
    }
}
