using JobServer.Model;
using JobServer.Protocol;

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

    /// <summary>This is enough to fail all the attempts of a few rounds in a row.</summary>
    private const int MaxThrowsInARow = 12;

    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(100);

    private readonly HashSet<long> _acknowledged = [];

    /// <summary>By transform: at how many more calls it throws.</summary>
    private readonly Dictionary<string, int> _throwsLeft = [];

    public SimulationContext Simulation { get; private set; } = simulation;

    public ResultRecorder Recorder { get; private set; } = recorder;

    /// <summary>The queue has deleted an acknowledged message. If no checkpoint holds it, it is lost.</summary>
    public bool IsAcknowledged(long message) => _acknowledged.Contains(message);

    public void Acknowledge(long message)
    {
        Simulation.Occurred.Add(Situation.MessageAcknowledged);
        _acknowledged.Add(message);
    }

    /// <summary>Makes the queue one that can be read again from any position, as a start from a savepoint needs.</summary>
    public void ForgetAcknowledgements() => _acknowledged.Clear();

    /// <exception cref="FailureException">It is what a real harness makes of an exception in a DoFn.</exception>
    public void SometimesThrow(string transform)
    {
        var throwsLeft = _throwsLeft.GetValueOrDefault(transform);
        if (throwsLeft == 0 && Simulation.TryInject(Fault.ThrowInDoFn))
        {
            throwsLeft = 1 + Simulation.Random.Next(MaxThrowsInARow);
        }

        if (throwsLeft == 0)
        {
            return;
        }

        if (Simulation.IsReadingAhead)
        {
            Simulation.Occurred.Add(Situation.ReaderFailedInBackground);
        }

        _throwsLeft[transform] = throwsLeft - 1;
        throw new FailureException(Failure.Types.Kind.UserCode, $"{transform} threw {SimulationContext.InjectedMarker}.");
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
