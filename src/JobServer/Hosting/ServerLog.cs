using JobServer.Model.Logging;
using JobServer.Protocol;
using Microsoft.Extensions.Logging;

namespace JobServer.Hosting;

/// <summary>
/// Every event in the server's own log. Each that concerns a job has its id, as JobId. Operators may filter the JSON log by an
/// event's number, name and properties, so these must not change.
/// </summary>
internal static partial class ServerLog
{
    /// <summary>Copies one of a job's messages to the server's log.</summary>
    public static void JobLine(this ILogger logger, string jobId, LogLine line)
    {
        var level = LevelOf(line);
        logger.JobMessage(level, jobId, line.Text);
    }

    [LoggerMessage(1, LogLevel.Information, "{Service} listening on {Address}")]
    public static partial void Listening(this ILogger logger, string service, string address);

    [LoggerMessage(
        2,
        LogLevel.Information,
        "Only this machine can connect, as whoever submits a job runs code here. To let others in, see --job-host and --allow-from.")]
    public static partial void LoopbackOnly(this ILogger logger);

    [LoggerMessage(
        3,
        LogLevel.Warning,
        "Whoever can reach {Host} can run code as this user. Limit that with --allow-from or --tls-client-ca.")]
    public static partial void OpenToAll(this ILogger logger, string host);

    [LoggerMessage(
        4,
        LogLevel.Warning,
        "Whoever can reach {Host} can see and cancel jobs in the web UI. Limit that with --ui-token.")]
    public static partial void UiOpenToAll(this ILogger logger, string host);

    [LoggerMessage(5, LogLevel.Warning, "Port {Port}, the default of {Flag}, is in use. Using port {Instead} in its place.")]
    public static partial void PortTaken(this ILogger logger, int port, string flag, int instead);

    [LoggerMessage(6, LogLevel.Warning, "Cannot use the default data folder {Path}: {Problem} Using a temporary one.")]
    public static partial void DataFolderUnusable(this ILogger logger, string path, string problem);

    [LoggerMessage(7, LogLevel.Information, "History and working files are in {Path}")]
    public static partial void DataFolder(this ILogger logger, string path);

    [LoggerMessage(
        8,
        LogLevel.Information,
        "History and working files are in {Path}, which goes when the server stops. To keep them, give --data-dir.")]
    public static partial void TemporaryDataFolder(this ILogger logger, string path);

    [LoggerMessage(9, LogLevel.Information, "Stopping. Streaming jobs get {Timeout} to checkpoint.")]
    public static partial void Stopping(this ILogger logger, string timeout);

    [LoggerMessage(10, LogLevel.Information, "Stopped.")]
    public static partial void Stopped(this ILogger logger);

    [LoggerMessage(11, LogLevel.Information, "Only clients in {Networks} are served.")]
    public static partial void AllowedNetworks(this ILogger logger, string networks);

    [LoggerMessage(
        12,
        LogLevel.Information,
        "Workers will listen for harnesses on {Host}, without TLS, and admit only the ids that they issue.")]
    public static partial void FnApiHost(this ILogger logger, string host);

    [LoggerMessage(13, LogLevel.Error, "The engines did not stop cleanly, so a harness or a Spark application may be left.")]
    public static partial void EnginesDidNotStop(this ILogger logger, Exception error);

    [LoggerMessage(20, LogLevel.Warning, "Refused a job. {Reason}")]
    public static partial void Refused(this ILogger logger, string reason);

    [LoggerMessage(21, LogLevel.Warning, "[{JobId}] Staging failed. {Reason}")]
    public static partial void StagingFailed(this ILogger logger, string jobId, string reason);

    [LoggerMessage(22, LogLevel.Information, "[{JobId}] Prepared but never run, and now forgotten (--preparation-timeout).")]
    public static partial void PreparationExpired(this ILogger logger, string jobId);

    [LoggerMessage(23, LogLevel.Information, "[{JobId}] {State}")]
    public static partial void JobState(this ILogger logger, string jobId, string state);

    [LoggerMessage(24, LogLevel.Warning, "[{JobId}] FAILED: {Reason}")]
    public static partial void JobFailed(this ILogger logger, string jobId, string reason);

    [LoggerMessage(25, LogLevel.Error, "[{JobId}] The server itself failed while it ran this job.")]
    public static partial void Unexpected(this ILogger logger, Exception error, string jobId);

    [LoggerMessage(26, LogLevel.Error, "[{JobId}] Cannot write the history: {Reason}")]
    public static partial void HistoryNotWritten(this ILogger logger, string jobId, string reason);

    [LoggerMessage(27, LogLevel.Warning, "Cannot remove old jobs from the history: {Reason}")]
    public static partial void HistoryNotTrimmed(this ILogger logger, string reason);

    [LoggerMessage(28, LogLevel.Warning, "[{JobId}] Did not stop in time. The next start treats it as after a crash.")]
    public static partial void JobDidNotStop(this ILogger logger, string jobId);

    [LoggerMessage(30, LogLevel.Debug, "{Program}: {Text}")]
    public static partial void ChildOutput(this ILogger logger, string program, string text);

    [LoggerMessage(31, LogLevel.Warning, "{Problem}")]
    public static partial void ExpansionFailed(this ILogger logger, string problem);

    [LoggerMessage(32, LogLevel.Warning, "{Warning}")]
    public static partial void UnusedFlag(this ILogger logger, string warning);

    [LoggerMessage(33, LogLevel.Warning, "[{JobId}] Took no checkpoint as the server stopped. {Reason}")]
    public static partial void NoShutdownCheckpoint(this ILogger logger, string jobId, string reason);

    [LoggerMessage(34, LogLevel.Debug, "[{JobId}] Ignored an error after the job was asked to stop: {Reason}")]
    public static partial void ErrorWhileStopping(this ILogger logger, string jobId, string reason);

    [LoggerMessage(40, LogLevel.Information, "The job {Name} is {State}.")]
    public static partial void JarJobEnded(this ILogger logger, string name, string state);

    [LoggerMessage(41, LogLevel.Error, "The job {Name} is CANCELLED.")]
    public static partial void JarJobCancelled(this ILogger logger, string name);

    [LoggerMessage(42, LogLevel.Error, "The job {Name} FAILED: {Reason}")]
    public static partial void JarJobFailed(this ILogger logger, string name, string reason);

    [LoggerMessage(EventId = 29, EventName = "JobSays", Message = "[{JobId}] {Text}")]
    private static partial void JobMessage(this ILogger logger, LogLevel level, string jobId, string text);

    private static LogLevel LevelOf(LogLine line)
    {
        // What user code logs belongs to the job. At any higher level it would crowd out the server's own events.
        if (line.Source == LogSources.Harness || line.Severity is Severity.Debug or Severity.Trace)
        {
            return LogLevel.Debug;
        }

        return line.Severity >= Severity.Warn ? LogLevel.Warning : LogLevel.Information;
    }
}
