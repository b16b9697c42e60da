using JobServer.Protocol;
using Microsoft.Extensions.Logging;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Model.Logging;

/// <summary>
/// Writes to a job's messages. All runner code logs through an <see cref="ILogger"/>: this one if the line concerns one job, and
/// otherwise that of the process. The server applies the job's log level and masks its secrets, so nothing is filtered here.
/// </summary>
/// <param name="source">One of <see cref="LogSources"/>.</param>
/// <param name="write">Takes each line, from any thread.</param>
public sealed class JobLogger(string source, Action<LogLine> write, TimeProvider time) : ILogger
{
    /// <summary>A logger for an engine or a worker, whose lines reach the coordinator among its other events.</summary>
    public static JobLogger ForEvents(string source, Action<WorkerEvent> events, TimeProvider time) =>
        new(source, line => events(new WorkerEvent { Log = line }), time);

    public IDisposable? BeginScope<TState>(TState state)
        where TState : notnull => null;

    public bool IsEnabled(LogLevel logLevel) => logLevel != LogLevel.None;

    public void Log<TState>(
        LogLevel logLevel, EventId eventId, TState state, Exception? exception, Func<TState, Exception?, string> formatter)
    {
        var text = formatter(state, exception);
        if (exception is not null)
        {
            text += $"\n{exception}";
        }

        write(new LogLine
        {
            Time = time.GetUtcNow().ToUnixTimeMilliseconds(),
            Severity = SeverityOf(logLevel),
            Source = source,
            Text = text,
        });
    }

    private static Severity SeverityOf(LogLevel level) => level switch
    {
        LogLevel.Trace => Severity.Trace,
        LogLevel.Debug => Severity.Debug,
        LogLevel.Information => Severity.Info,
        LogLevel.Warning => Severity.Warn,
        LogLevel.Error => Severity.Error,
        _ => Severity.Critical,
    };
}
