using Microsoft.Extensions.Logging;

namespace JobServer.Model.Logging;

/// <summary>
/// Logs sentences that are already complete. The text is passed as a value and never as a message template, because it often holds
/// the user's own names and errors, which may contain braces.
/// </summary>
public static partial class TextLogging
{
    [LoggerMessage(100, LogLevel.Debug, "{Text}")]
    public static partial void Debug(this ILogger log, string text);

    [LoggerMessage(101, LogLevel.Information, "{Text}")]
    public static partial void Info(this ILogger log, string text);

    [LoggerMessage(102, LogLevel.Warning, "{Text}")]
    public static partial void Warn(this ILogger log, string text);
}
