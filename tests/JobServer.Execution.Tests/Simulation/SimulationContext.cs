using JobServer.Model;
using JobServer.Worker.Groups;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// The parts of a simulated run that survive a crash of the server: the clocks, the random numbers, the store, and the
/// record of what has happened. Like all of the simulation, it is used only on the thread of its <see cref="EventLoop"/>.
/// </summary>
internal sealed class SimulationContext
{
    /// <summary>The message of each injected failure contains this. A job may fail for no other reason.</summary>
    public const string InjectedMarker = "(injected by the simulation)";

    /// <summary>A scenario has at most this many faults of each kind that undoes work, so that its job can finish.</summary>
    private const int MaxSetbacksOfKind = 3;

    /// <summary>Each fault is this many times rarer in the long run.</summary>
    private const int LongRunRarity = 25;

    private readonly bool _isLongRun;
    private readonly int[] _timesInjected = new int[Enum.GetValues<Fault>().Length];

    /// <param name="isLongRun">No trace is kept, and faults are rare but never stop.</param>
    public SimulationContext(Scenario scenario, bool isLongRun = false)
    {
        _isLongRun = isLongRun;
        Store = new MemoryStore { HasAliases = !isLongRun };
        Scenario = scenario;
        Random = new Random(scenario.RandomSeed);
        WindowBag.SeedIdsOnThisThread(scenario.RandomSeed);
        Loop = new EventLoop(Random);
    }

    public Scenario Scenario { get; }

    /// <summary>The only source of chance. One draw more or fewer changes the whole rest of the run.</summary>
    public Random Random { get; }

    public EventLoop Loop { get; }

    /// <summary>
    /// The workers' clock, which only a slow DoFn moves. By the coordinator's clock, an attempt takes no time.
    /// </summary>
    public FakeTimeProvider WorkerClock { get; } = new();

    public MemoryStore Store { get; }

    /// <summary>By address: the folders of savepoints.</summary>
    public Dictionary<string, MemoryStore> OtherFolders { get; } = [];

    /// <summary>Called with the job whenever one of its steps is about to run.</summary>
    public Action<SimulatedServer> BeforeStep { get; set; } = _ => { };

    /// <summary>Whether a source's bundle is running that no task waits for.</summary>
    public bool IsReadingAhead { get; set; }

    /// <summary>What has happened, line by line. Two runs of one scenario give the same lines.</summary>
    public List<string> Trace { get; } = [];

    /// <summary>Each <see cref="Fault"/> and <see cref="Situation"/> that has occurred.</summary>
    public HashSet<Enum> Occurred { get; } = [];

    public int Restarts { get; set; }

    public static bool WasInjected(Exception e) =>
        e is FailureException or IOException && e.Message.Contains(InjectedMarker, StringComparison.Ordinal);

    public int TimesInjected(Fault fault) => _timesInjected[(int)fault];

    public bool Chance(int percent) => Random.Next(100) < percent;

    /// <summary>Decides whether a fault occurs at this opportunity. If so, the caller must carry it out.</summary>
    /// <param name="weight">Multiplies the chance, at a point that is seldom reached and easy to get wrong.</param>
    public bool TryInject(Fault fault, int weight = 1)
    {
        if (!MayInject(fault))
        {
            return false;
        }

        var perMille = weight * fault.PerMille() * Scenario.FaultLevels[(int)fault];
        var rarity = _isLongRun ? LongRunRarity : 1;
        if (Random.Next(1000 * rarity) >= perMille)
        {
            return false;
        }

        _timesInjected[(int)fault]++;
        Occurred.Add(fault);
        Log($"FAULT {fault}");
        return true;
    }

    /// <param name="text">It must be the same in every run of the scenario, so it cannot hold a random file name.</param>
    public void Log(string text)
    {
        if (Loop.CheckThread() && !_isLongRun)
        {
            Trace.Add($"{Loop.ElapsedMillis,7} ms  {text}");
        }
    }

    /// <summary>Fails the run unless the condition holds. It does not throw, so the caller goes on.</summary>
    public void Require(bool condition, string violation)
    {
        if (!condition)
        {
            Loop.Fail(violation);
        }
    }

    /// <summary>Waits for a random time, of at least one millisecond.</summary>
    public async Task DelayAsync(int maxMillis, CancellationToken cancel)
    {
        var delay = TimeSpan.FromMilliseconds(1 + Random.Next(maxMillis));
        await Task.Delay(delay, Loop.Clock, cancel);
    }

    private bool MayInject(Fault fault)
    {
        if (fault.NeedsCheckpoints() && !Scenario.Settings.Checkpoints)
        {
            return false;
        }

        if (fault == Fault.FailStep && !Scenario.SurvivesFailedRound)
        {
            return false;
        }

        var undoesWork = fault.NeedsCheckpoints() || fault is Fault.FailStep or Fault.ThrowInDoFn or Fault.Savepoint;
        return _isLongRun || !undoesWork || TimesInjected(fault) < MaxSetbacksOfKind;
    }
}
