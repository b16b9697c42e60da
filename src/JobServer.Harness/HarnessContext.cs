using JobServer.Harness.Services;
using JobServer.Harness.Transport;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Microsoft.Extensions.Logging;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness;

/// <summary>What all the harnesses of one job in one worker share. It does not change, so any thread may use it.</summary>
/// <param name="Slots">How many of the job's tasks the worker may run at once.</param>
/// <param name="LogSink">Takes the job's log lines. Call it through <see cref="WriteLog"/>.</param>
/// <param name="Variable">Reads one of the worker's environment variables.</param>
internal sealed record HarnessContext(
    JobSpec Spec,
    IArtifactSource Artifacts,
    int Slots,
    string ScratchFolder,
    Action<LogLine> LogSink,
    TimeProvider Time,
    FnApiRegistry Registry,
    FnApiListener Listener,
    Func<string, string?> Variable)
{
    public const string FileArtifactType = "beam:artifact:type:file:v1";

    /// <summary>
    /// How much larger than an element a message may be. SDKs flush at about 10 MB, and Python may join two such flushes, with a large
    /// element in the second.
    /// </summary>
    private const long MessageOverheadBytes = 32 << 20;

    /// <summary>.NET's timers take no longer delay than this, which is 49 days.</summary>
    private const long MaxTimerMillis = uint.MaxValue - 1;

    private static readonly TimeSpan DefaultConnectTimeout = TimeSpan.FromMinutes(5);

    /// <summary>The worker's current folder. On Spark, that is where --files and --archives are.</summary>
    /// <remarks>It is empty if that folder has been removed, which does not matter to a harness that uses absolute paths.</remarks>
    public static string WorkerFolder
    {
        get
        {
            try
            {
                return Directory.GetCurrentDirectory();
            }
            catch (IOException)
            {
                return "";
            }
        }
    }

    public HarnessSettings Settings { get; } = Spec.Harness ?? new HarnessSettings();

    /// <summary>The value of --harness-timeout.</summary>
    public TimeSpan ConnectTimeout => Settings.ConnectTimeoutMillis > 0 ? TimerDelay(Settings.ConnectTimeoutMillis) : DefaultConnectTimeout;

    /// <summary>How long a harness may be idle before it is stopped, or null if it stays until the job ends.</summary>
    public TimeSpan? IdleTimeout => Settings.IdleMillis > 0 ? TimerDelay(Settings.IdleMillis) : null;

    /// <summary>The size of the largest gRPC message that a harness may send.</summary>
    public long MaxMessageBytes
    {
        get
        {
            var maxElementBytes = Spec.MaxElementBytes > 0 ? Spec.MaxElementBytes : int.MaxValue;
            return maxElementBytes + MessageOverheadBytes;
        }
    }

    /// <summary>Takes the runner's own lines about a harness.</summary>
    public ILogger Log => new JobLogger(LogSources.Environment, WriteLog, Time);

    /// <summary>Whether the job's log level lets a harness's line of this severity through.</summary>
    public bool IsLogged(Severity severity)
    {
        var minSeverity = Settings.LogLevel == Severity.Unspecified ? Severity.Info : Settings.LogLevel;
        return severity >= minSeverity;
    }

    public void WriteLog(LogLine line)
    {
        try
        {
            LogSink(line);
        }
        catch (Exception e) when (e is IOException or InvalidOperationException or OperationCanceledException)
        {
            // The log's reader has gone. Timers and cleaning up must go on without it.
        }
    }

    /// <summary>
    /// Finds an artifact by its digest alone. Its path is never opened, since a harness could name any file there, and its role is
    /// ignored, since boot programs rewrite that.
    /// </summary>
    /// <returns>The local file, or null if the artifact is not a file that was staged with this job.</returns>
    public string? FindStagedFile(ArtifactInformation artifact)
    {
        if (artifact.TypeUrn != FileArtifactType)
        {
            return null;
        }

        var sha256 = ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload).Sha256;
        if (sha256.Length == 0 || !sha256.All(char.IsAsciiLetterOrDigit))
        {
            return null;
        }

        return Artifacts.Find(sha256);
    }

    private static TimeSpan TimerDelay(long millis) => TimeSpan.FromMilliseconds(Math.Min(millis, MaxTimerMillis));
}
