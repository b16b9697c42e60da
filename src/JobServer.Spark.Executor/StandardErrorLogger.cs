using System.Globalization;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Executor;

/// <summary>
/// The worker's diagnostic log, for what concerns no single job or cannot reach the coordinator. The bridge copies the worker's
/// standard error to the executor's, so these lines appear in the executor's log. Any thread may call it.
/// </summary>
/// <param name="output">Standard error, which is safe to share between threads.</param>
internal sealed class StandardErrorLogger(TextWriter output, TimeProvider time) : ILogger
{
    public IDisposable? BeginScope<TState>(TState state)
        where TState : notnull => null;

    public bool IsEnabled(LogLevel logLevel) => logLevel is >= LogLevel.Information and not LogLevel.None;

    public void Log<TState>(
        LogLevel logLevel, EventId eventId, TState state, Exception? exception, Func<TState, Exception?, string> formatter)
    {
        if (!IsEnabled(logLevel))
        {
            return;
        }

        var timestamp = time.GetUtcNow().ToString("yyyy-MM-dd'T'HH:mm:ss.fff'Z'", CultureInfo.InvariantCulture);
        var text = $"{timestamp} {NameOf(logLevel)} beam-job-server worker: {formatter(state, exception)}";
        if (exception is not null)
        {
            text += $"\n{exception}";
        }

        output.WriteLine(text);
    }

    /// <summary>As in Spark's own lines, so that one search finds both.</summary>
    private static string NameOf(LogLevel level) => level switch
    {
        LogLevel.Information => "INFO",
        LogLevel.Warning => "WARN",
        _ => "ERROR",
    };
}
