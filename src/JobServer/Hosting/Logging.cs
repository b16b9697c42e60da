using System.Globalization;
using JobServer.Configuration;
using Microsoft.Extensions.Logging;
using Serilog;
using Serilog.Events;
using Serilog.Extensions.Logging;
using Serilog.Formatting;
using Serilog.Formatting.Compact;
using Serilog.Parsing;

namespace JobServer.Hosting;

/// <summary>The server's own log, on standard output.</summary>
internal static class Logging
{
    public static ILoggerFactory Create(ServerSettings settings)
    {
        var level = settings.Get(Flags.LogLevel) switch
        {
            "debug" => LogEventLevel.Debug,
            "warning" => LogEventLevel.Warning,
            "error" => LogEventLevel.Error,
            _ => LogEventLevel.Information,
        };
        var libraries = level == LogEventLevel.Error ? level : LogEventLevel.Warning;
        var logger = new LoggerConfiguration()
            .MinimumLevel.Is(level)
            .MinimumLevel.Override("Microsoft", libraries)
            .MinimumLevel.Override("Grpc", libraries)
            .Filter.ByExcluding(entry => IsHangUp(entry.Exception))

            // No job waits for a slow terminal, or a pipe that nobody reads: events beyond the buffer are dropped.
            .WriteTo.Async(sink => sink.Console(settings.Get(Flags.LogFormat) == "json" ? new CompactJsonWithText() : new PlainText()), bufferSize: 2000)
            .CreateLogger();
        return new SerilogLoggerFactory(logger, dispose: true);
    }

    /// <summary>gRPC reports as an error each call whose client hangs up.</summary>
    public static bool IsHangUp(Exception? error) =>
        error is OperationCanceledException or Microsoft.AspNetCore.Connections.ConnectionResetException or IOException { InnerException: OperationCanceledException };

    private static string Render(LogEvent entry) => string.Concat(entry.MessageTemplate.Tokens.Select(token =>
        token is PropertyToken property && entry.Properties.GetValueOrDefault(property.PropertyName) is { } value
            ? value is ScalarValue { Value: string text } ? text : value.ToString(null, CultureInfo.InvariantCulture)
            : token.ToString()));

    /// <summary>Later lines of an event are indented, and control characters dropped, so that no job can forge an event or steer a terminal.</summary>
    private sealed class PlainText : ITextFormatter
    {
        public void Format(LogEvent logEvent, TextWriter output)
        {
            var level = logEvent.Level switch
            {
                >= LogEventLevel.Error => "ERROR",
                LogEventLevel.Warning => "WARN ",
                LogEventLevel.Information => "INFO ",
                _ => "DEBUG",
            };
            var text = $"{Render(logEvent)}\n{logEvent.Exception}".TrimEnd();
            var safe = string.Concat(text.Where(letter => !char.IsControl(letter) || letter is '\n' or '\t')).Replace("\n", "\n    ");
            output.Write(string.Create(CultureInfo.InvariantCulture, $"{logEvent.Timestamp:yyyy-MM-dd HH:mm:ss.fff} {level} {safe}\n"));
        }
    }

    /// <summary>Serilog's compact JSON, with the message in <c>@m</c> free of the quotes that it would put round each value.</summary>
    private sealed class CompactJsonWithText : ITextFormatter
    {
        private readonly RenderedCompactJsonFormatter _json = new();

        public void Format(LogEvent logEvent, TextWriter output) => _json.Format(
            new LogEvent(
                logEvent.Timestamp,
                logEvent.Level,
                logEvent.Exception,
                new MessageTemplate(logEvent.MessageTemplate.Text, [new TextToken(Render(logEvent))]),
                logEvent.Properties.Select(property => new LogEventProperty(property.Key, property.Value))),
            output);
    }
}
