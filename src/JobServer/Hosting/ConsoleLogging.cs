using System.Globalization;
using System.Text;
using JobServer.Configuration;
using Microsoft.AspNetCore.Connections;
using Microsoft.Extensions.Logging;
using Serilog;
using Serilog.Events;
using Serilog.Extensions.Logging;
using Serilog.Formatting;
using Serilog.Formatting.Compact;
using Serilog.Parsing;

namespace JobServer.Hosting;

/// <summary>Sends the server's own log to standard output, as text or JSON. Its events are declared in <see cref="ServerLog"/>.</summary>
internal static class ConsoleLogging
{
    // No job waits for a slow terminal, or for a pipe that nobody reads. Events beyond this many are dropped.
    private const int MaxBufferedEvents = 2000;

    public static ILoggerFactory Create(ServerSettings settings)
    {
        var level = settings.Get(Flags.LogLevel) switch
        {
            "debug" => LogEventLevel.Debug,
            "warning" => LogEventLevel.Warning,
            "error" => LogEventLevel.Error,
            _ => LogEventLevel.Information,
        };

        // Below Warning, ASP.NET Core and gRPC log every request.
        var libraryLevel = level == LogEventLevel.Error ? LogEventLevel.Error : LogEventLevel.Warning;
        ITextFormatter formatter = settings.Get(Flags.LogFormat) == "json" ? new JsonEventFormatter() : new PlainTextFormatter();
        var logger = new LoggerConfiguration()
            .MinimumLevel.Is(level)
            .MinimumLevel.Override("Microsoft", libraryLevel)
            .MinimumLevel.Override("Grpc", libraryLevel)
            .Filter.ByExcluding(logEvent => IsClientDisconnect(logEvent.Exception))
            .WriteTo.Async(sink => sink.Console(formatter), bufferSize: MaxBufferedEvents)
            .CreateLogger();
        return new SerilogLoggerFactory(logger, dispose: true);
    }

    /// <summary>gRPC logs an error for each call whose client disconnects. Such an event is of no use to an operator.</summary>
    public static bool IsClientDisconnect(Exception? error) =>
        error is OperationCanceledException or ConnectionResetException or IOException { InnerException: OperationCanceledException };

    /// <summary>Renders an event's message without the quotes that Serilog would put around each string in it.</summary>
    private static string RenderMessage(LogEvent logEvent)
    {
        var message = new StringBuilder();
        foreach (var token in logEvent.MessageTemplate.Tokens)
        {
            if (token is PropertyToken property && logEvent.Properties.TryGetValue(property.PropertyName, out var value))
            {
                message.Append(RenderValue(value));
            }
            else
            {
                message.Append(token.ToString());
            }
        }

        return message.ToString();
    }

    private static string RenderValue(LogEventPropertyValue value) =>
        value is ScalarValue { Value: string text } ? text : value.ToString(null, CultureInfo.InvariantCulture);

    /// <summary>
    /// Writes each event as its time, level and message. Later lines of an event are indented and control characters are dropped,
    /// so that no job can forge an event or send commands to a terminal.
    /// </summary>
    private sealed class PlainTextFormatter : ITextFormatter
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
            var text = $"{RenderMessage(logEvent)}\n{logEvent.Exception}".TrimEnd();
            var printable = string.Concat(text.Where(c => !char.IsControl(c) || c is '\n' or '\t'));
            var indented = printable.Replace("\n", "\n    ");
            output.Write(string.Create(CultureInfo.InvariantCulture, $"{logEvent.Timestamp:yyyy-MM-dd HH:mm:ss.fff} {level} {indented}\n"));
        }
    }

    /// <summary>Writes Serilog's compact JSON, with the same message in <c>@m</c> as the text log has.</summary>
    private sealed class JsonEventFormatter : ITextFormatter
    {
        private readonly RenderedCompactJsonFormatter _json = new();

        public void Format(LogEvent logEvent, TextWriter output)
        {
            // The template keeps its text, from which Serilog computes the event's type, but has the finished message as its only token.
            var template = new MessageTemplate(logEvent.MessageTemplate.Text, [new TextToken(RenderMessage(logEvent))]);
            var properties = logEvent.Properties.Select(property => new LogEventProperty(property.Key, property.Value));
            _json.Format(new LogEvent(logEvent.Timestamp, logEvent.Level, logEvent.Exception, template, properties), output);
        }
    }
}
