using JobServer.Jobs;
using Microsoft.Extensions.Logging;

namespace JobServer.Hosting;

/// <summary>What a <see cref="ServerHost"/> is given and does not make itself, so that a test can replace it.</summary>
/// <param name="DefaultDataRoot">The parent of the data folder when no flag names one.</param>
/// <param name="CreateCoordinatorFactory">Takes a folder for the engines' files, and the server's logger.</param>
internal sealed record HostDependencies(
    ILoggerFactory Logging,
    TimeProvider Time,
    string? DefaultDataRoot,
    IPipelinePlanner Planner,
    Func<string, ILogger, ICoordinatorFactory> CreateCoordinatorFactory)
{
    /// <summary>Locks a local checkpoint folder against other processes.</summary>
    public Func<string, IFolderFileLock> LockFolder { get; init; } = FolderFileLock.Take;
}
