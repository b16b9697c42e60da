using JobServer.Execution;
using JobServer.Jobs;
using JobServer.Model.Logging;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Spark.Jars;

namespace JobServer.JobJars;

/// <summary>
/// Takes the place of the coordinator for a job with the option <c>output_executable_path</c>. It writes the job to a job jar,
/// runs nothing, and ends as DONE.
/// </summary>
internal sealed class JobJarExport(
    string path, Submission submission, IReadOnlyDictionary<string, string> artifacts, Action<LogLine> writeLine, TimeProvider time)
    : ICoordinator
{
    private readonly JobLogger _log = new(LogSources.Server, writeLine, time);

    public async Task<RunOutcome> RunAsync(CancellationToken cancel)
    {
        await Task.Run(() => JobJar.Write(path, submission.Name, submission.Pipeline, submission.Options.Sent, artifacts), cancel);
        if (submission.Options.IsLoopback)
        {
            _log.Warn(
                "The pipeline's environment is LOOPBACK, which lives in this client and will be gone when the jar runs. "
                + "Use DOCKER, PROCESS or EXTERNAL.");
        }

        // An ILogger has no level for Beam's NOTICE.
        var notice = $"Nothing was run. The job is in {Path.GetFullPath(path)} on the server's machine, for spark-submit.";
        writeLine(new LogLine { Severity = Severity.Notice, Text = notice, Source = LogSources.Server });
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
}
