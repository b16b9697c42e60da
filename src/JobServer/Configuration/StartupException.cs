namespace JobServer.Configuration;

/// <summary>The server cannot start, for a reason that is worded for the operator.</summary>
internal sealed class StartupException(string message, Exception? cause = null) : Exception(message, cause)
{
    /// <summary>The command line is at fault, and not the machine.</summary>
    public bool IsUsage { get; init; }
}
