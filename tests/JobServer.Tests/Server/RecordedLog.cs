using System.Collections.Concurrent;
using JobServer.Hosting;
using Microsoft.Extensions.Logging;

namespace JobServer.Tests.Server;

/// <summary>Keeps the events that the server would print at <c>--log-level=debug</c>, each as "Level: message exception".</summary>
internal sealed class RecordedLog : ILoggerFactory
{
    private readonly ConcurrentQueue<string> _lines = [];

    public string Text => string.Join('\n', _lines);

    public ILogger CreateLogger(string categoryName)
    {
        var minLevel = categoryName == "JobServer" ? LogLevel.Debug : LogLevel.Warning;
        return new RecordingLogger(_lines, minLevel);
    }

    public void AddProvider(ILoggerProvider provider) => throw new NotSupportedException();

    public void Dispose()
    {
    }

    private sealed class RecordingLogger(ConcurrentQueue<string> lines, LogLevel minLevel) : ILogger
    {
        public IDisposable? BeginScope<TState>(TState state)
            where TState : notnull => null;

        public bool IsEnabled(LogLevel logLevel) => logLevel >= minLevel;

        public void Log<TState>(
            LogLevel logLevel, EventId eventId, TState state, Exception? exception, Func<TState, Exception?, string> formatter)
        {
            if (IsEnabled(logLevel) && !ConsoleLogging.IsClientDisconnect(exception))
            {
                lines.Enqueue($"{logLevel}: {formatter(state, exception)} {exception}");
            }
        }
    }
}
