namespace JobServer.Configuration;

/// <summary>The server cannot start, for a reason that is worded for the operator.</summary>
internal sealed class StartupException(string message, Exception? cause = null) : Exception(message, cause)
{
    /// <summary>Whether the command line is at fault, and not the machine. The two have different exit statuses.</summary>
    public bool IsUsage { get; init; }

    /// <summary>A mistake on the command line.</summary>
    public static StartupException Usage(string message, Exception? cause = null) => new(message, cause) { IsUsage = true };
}
