using JobServer.Harness;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Worker.Files;
using Microsoft.Extensions.Logging;

namespace JobServer.Worker.Tasks;

/// <summary>
/// What all of a job's tasks in one worker share. <see cref="TaskRunner"/> owns it, and all of it is thread-safe.
/// Only <see cref="Attempt"/> is given it, and passes each part of a task just the pieces that it needs.
/// </summary>
internal sealed class SharedResources
{
    public required TimeProvider Time { get; init; }

    /// <summary>Sends an event to the coordinator.</summary>
    public required Action<WorkerEvent> Events { get; init; }

    public required ILogger Log { get; init; }

    public required OneTimeWarnings Warnings { get; init; }

    public required ScratchSpace Scratch { get; init; }

    public required FileCache Files { get; init; }

    public required IHarnessPool Harnesses { get; init; }

    /// <summary>The ids of the channels that carry a splittable DoFn's restrictions.</summary>
    public required IReadOnlySet<int> RestrictionChannels { get; init; }
}
