using JobServer.Execution;
using JobServer.Jobs;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using JobServer.Spark.Jars;

namespace JobServer.JobJars;

/// <summary>What a job with <c>output_executable_path</c> does in place of running.</summary>
internal sealed class JobJarWrite(string path, Submission job, ExecutionRequest definition, Action<LogLine> log) : ICoordinator
{
    public async Task<RunOutcome> RunAsync(CancellationToken cancel)
    {
        await Task.Run(() => JobJar.Write(path, job.Name, job.Pipeline, job.Options.Sent, definition.Artifacts), cancel);
        if (string.Equals(job.Options.Values.GetString("environment_type"), "LOOPBACK", StringComparison.OrdinalIgnoreCase))
        {
            Say(Severity.Warn, "The pipeline's environment is LOOPBACK, which lives in this client and will be gone when the jar runs. Use DOCKER, PROCESS or EXTERNAL.");
        }

        Say(Severity.Notice, $"Nothing was run. The job is in {Path.GetFullPath(path)} on the server's machine, for spark-submit.");
        return RunOutcome.Done;
    }

    public void Drain()
    {
        // There are no sources to stop.
    }

    public void Suspend()
    {
        // There are no rounds to stop after.
    }

    public JobProgress Progress() => new();

    public JobMetrics Metrics() => new([], []);

    private void Say(Severity severity, string text) => log(new LogLine { Severity = severity, Text = text, Source = "server" });
}
