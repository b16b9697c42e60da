using JobServer.Harness.Services;
using JobServer.Harness.Transport;
using JobServer.Model.Logging;
using JobServer.Protocol;
using Microsoft.Extensions.Logging;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness;

/// <summary>What all the harnesses of one job share. <c>Variable</c> reads the worker's environment variables.</summary>
internal sealed record HarnessContext(
    JobSpec Spec,
    IArtifactSource Artifacts,
    int Slots,
    string ScratchFolder,
    Action<LogLine> LogSink,
    TimeProvider Time,
    Registry Registry,
    Listener Listener,
    Func<string, string?> Variable)
{
    /// <summary>SDKs flush at about 10 MB, and Python may join two such flushes, with a large element in the second.</summary>
    private const long MessageSlack = 32 << 20;

    public HarnessSettings Settings { get; } = Spec.Harness ?? new HarnessSettings();

    /// <summary>Where the worker runs. On Spark, that is where --files and --archives are.</summary>
    /// <remarks>Empty if that folder has been removed, which a harness with absolute paths need not mind.</remarks>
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

    public TimeSpan ConnectTimeout => Settings.ConnectTimeoutMillis > 0 ? Span(Settings.ConnectTimeoutMillis) : TimeSpan.FromMinutes(5);

    public long MaxMessageBytes => (Spec.MaxElementBytes > 0 ? Spec.MaxElementBytes : int.MaxValue) + MessageSlack;

    /// <summary>Timers take no more than 49 days.</summary>
    public static TimeSpan Span(long millis) => TimeSpan.FromMilliseconds(Math.Min(millis, uint.MaxValue - 1));

    public bool Wants(Severity severity) => severity >= (Settings.LogLevel == Severity.Unspecified ? Severity.Info : Settings.LogLevel);

    /// <summary>For the runner's own lines about a harness.</summary>
    public ILogger Log => new JobLogger(LogSources.Environment, Write, Time);

    public void Write(LogLine line)
    {
        try
        {
            LogSink(line);
        }
        catch (Exception e) when (e is IOException or InvalidOperationException or OperationCanceledException)
        {
            // The log's reader has gone. Timers and clearing up must go on without it.
        }
    }
}
