namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// What DoFns reach beyond their pipeline. The scripted SDK keeps each DoFn for good, so disposing this lets go of the run.
/// </summary>
internal sealed class Outside(World world, Journal journal) : IDisposable
{
    /// <summary>A little more than a worker waits before it hands work off.</summary>
    private const int SlowElementTicks = 15;

    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(100);

    private readonly HashSet<long> _acknowledged = [];

    public World World { get; private set; } = world;

    public Journal Journal { get; private set; } = journal;

    /// <summary>The queue has deleted such a message. If no checkpoint holds it, it is lost.</summary>
    public bool IsAcknowledged(long message) => _acknowledged.Contains(message);

    public void Acknowledge(long message)
    {
        World.Seen.Add(Situation.MessageAcknowledged);
        _acknowledged.Add(message);
    }

    /// <summary>Sometimes takes long. The worker's timers then fire within this call, and it may split the bundle.</summary>
    public void Work()
    {
        if (World.Strikes(Fault.SlowElement))
        {
            for (var tick = 0; tick < SlowElementTicks; tick++)
            {
                World.WorkerClock.Advance(Tick);
            }
        }
    }

    public void Dispose()
    {
        World = null!;
        Journal = null!;
    }
}
