namespace JobServer.Platform;

/// <summary>What a <see cref="ChildProcess"/> runs, and what to clean up after it.</summary>
/// <param name="Arguments">The program, and then its arguments. No shell interprets them.</param>
public sealed record ChildCommand(IReadOnlyList<string> Arguments)
{
    /// <summary>Environment variables to set, besides those that it inherits.</summary>
    public IEnumerable<KeyValuePair<string, string>> Variables { get; init; } = [];

    /// <summary>Where it runs. By default, it runs where this process does.</summary>
    public string? WorkingFolder { get; init; }

    /// <summary>A folder to remove once the command has been stopped.</summary>
    public string? Folder { get; init; }

    /// <summary>A program and its arguments, to run once the command has been stopped and before the folder is removed.</summary>
    public IReadOnlyList<string> CleanUp { get; init; } = [];
}
