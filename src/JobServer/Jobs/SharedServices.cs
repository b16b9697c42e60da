using JobServer.Configuration;
using JobServer.History;
using Microsoft.Extensions.Logging;

namespace JobServer.Jobs;

/// <summary>The parts of a server that all its jobs use. They exist from the server's start to its stop.</summary>
/// <param name="ServerLogger">The server's own log. Lines for a job's user go to <see cref="LiveJob.Logger"/>.</param>
internal sealed record SharedServices(
    ServerSettings Settings,
    IPipelinePlanner Planner,
    ICoordinatorFactory Coordinators,
    JobHistory History,
    DataFolder Data,
    StateClaims Claims,
    TimeProvider Time,
    ILogger ServerLogger);
