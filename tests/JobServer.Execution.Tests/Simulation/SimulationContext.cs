using Microsoft.Extensions.Time.Testing;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>What outlasts a crash: time, chance, the store, and the record of what has happened.</summary>
internal sealed class World
{
    /// <summary>Put in the message of each injected failure. A job may fail for no other reason.</summary>
    public const string Injected = "(injected by the simulation)";

    /// <summary>After this many, faults that end the job stop, so that it can finish.</summary>
    private const int MaxRestarts = 4;

    public World(Scenario scenario)
    {
        Scenario = scenario;
        Dice = new Random(scenario.Dice);
        Loop = new EventLoop(Dice);
    }

    public Scenario Scenario { get; }

    public Random Dice { get; }

    public EventLoop Loop { get; }

    /// <summary>An attempt is one instant for the coordinator. Its worker has this clock, which only a slow DoFn moves.</summary>
    public FakeTimeProvider WorkerClock { get; } = new();

    public MemoryStore Store { get; } = new();

    /// <summary>Two runs of one scenario give the same lines.</summary>
    public List<string> Trace { get; } = [];

    /// <summary>Each <see cref="Fault"/> and <see cref="Situation"/> that has occurred.</summary>
    public HashSet<Enum> Seen { get; } = [];

    public int Restarts { get; set; }

    public bool Chance(int percent) => Dice.Next(100) < percent;

    /// <summary>Decides whether a fault strikes at this opportunity.</summary>
    /// <param name="weight">Makes it more likely, at a point that is rare and delicate.</param>
    public bool Strikes(Fault fault, int weight = 1)
    {
        if (fault.EndsTheJob() && (!Scenario.Settings.Checkpoints || Restarts >= MaxRestarts))
        {
            return false;
        }

        if (Dice.Next(1000) >= weight * fault.PerMille() * Scenario.FaultLevels[(int)fault])
        {
            return false;
        }

        Seen.Add(fault);
        Log($"FAULT {fault}");
        return true;
    }

    public void Log(string text)
    {
        if (Loop.IsOnOwnThread())
        {
            Trace.Add($"{Loop.Millis,7} ms  {text}");
        }
    }

    public void Require(bool condition, string violation)
    {
        if (!condition)
        {
            Loop.Fail(violation);
        }
    }

    public async Task DelayAsync(int mostMillis, CancellationToken cancel) =>
        await Task.Delay(TimeSpan.FromMilliseconds(1 + Dice.Next(mostMillis)), Loop.Clock, cancel);
}
