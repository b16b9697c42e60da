using System.Collections.Concurrent;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Engine.Applications;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>What the engine remembers of a step that the driver has.</summary>
internal sealed record DefinedStep(string Name, int ReportBucket);

/// <summary>
/// The steps and broadcasts that one job has in the driver. It tells the driver to drop them when the <see cref="Lineage"/>
/// allows. Any thread may call it.
/// </summary>
internal sealed class DriverResources(DriverConnection driver, DriverNames names)
{
    public Lineage Lineage { get; } = new();

    /// <summary>By id. A step with no tasks is in the lineage, but not here, since the driver never hears of it.</summary>
    public ConcurrentDictionary<long, DefinedStep> Steps { get; } = [];

    public void ReleaseStep(long step) => Drop(Lineage.Release([step], []));

    public void ReleaseBroadcasts(IEnumerable<string> broadcasts) => Drop(Lineage.Release([], broadcasts));

    public void ReleaseAll() => Drop(Lineage.ReleaseAll());

    private void Drop(ReleaseSet released)
    {
        if (released.IsEmpty)
        {
            return;
        }

        foreach (var step in released.StepsToClean.Concat(released.StepsToForget))
        {
            Steps.TryRemove(step, out _);
        }

        var stepsToClean = released.StepsToClean.ConvertAll(names.StepKey);
        var stepsToForget = released.StepsToForget.ConvertAll(names.StepKey);
        driver.Send(new ReleaseCommand(stepsToClean, stepsToForget, released.Broadcasts));
    }
}
