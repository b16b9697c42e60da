namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// What the simulation's DoFns use outside their pipeline: the queue's acknowledgements, the recorder, and chance.
/// </summary>
/// <remarks>
/// The scripted SDK keeps every DoFn for as long as the process lives. DoFns reach their run only through this object, so
/// disposing it lets the run be garbage collected.
/// </remarks>
internal sealed class DoFnServices(SimulationContext simulation, ResultRecorder recorder) : IDisposable
{
    /// <summary>Together the ticks last a little longer than a worker waits before it hands work off.</summary>
    private const int SlowElementTicks = 15;

    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(100);

    private readonly HashSet<long> _acknowledged = [];

    public SimulationContext Simulation { get; private set; } = simulation;

    public ResultRecorder Recorder { get; private set; } = recorder;

    /// <summary>The queue has deleted an acknowledged message. If no checkpoint holds it, it is lost.</summary>
    public bool IsAcknowledged(long message) => _acknowledged.Contains(message);

    public void Acknowledge(long message)
    {
        Simulation.Occurred.Add(Situation.MessageAcknowledged);
        _acknowledged.Add(message);
    }

    /// <summary>May move the worker's clock. The worker's timers then fire within this call, and it may split the bundle.</summary>
    public void SometimesTakeLong()
    {
        if (!Simulation.TryInject(Fault.SlowElement))
        {
            return;
        }

        for (var tick = 0; tick < SlowElementTicks; tick++)
        {
            Simulation.WorkerClock.Advance(Tick);
        }
    }

    public void Dispose()
    {
        Simulation = null!;
        Recorder = null!;
    }
}
