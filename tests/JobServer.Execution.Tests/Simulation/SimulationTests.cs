using CsCheck;
using JobServer.Testing;
using Xunit.Abstractions;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Runs whole jobs on one thread, with a fake clock and with faults that are drawn from a seed. See docs/simulation.md.
/// </summary>
public sealed class SimulationTests(ITestOutputHelper output)
{
    private const int UsualSeeds = 400;

    /// <summary>A scenario has too few rounds to be sure of these, so <see cref="LongRunTests"/> requires them.</summary>
    private static readonly Enum[] OnlyInLongRun = [Situation.PushedBackFilesMerged, Situation.StateFilesCompacted];

    [Fact]
    public void Every_seed_gives_the_results_of_the_model()
    {
        if (Environment.GetEnvironmentVariable("SIMULATION_REPLAY") is { Length: > 0 } replayed)
        {
            Replay(replayed);
            return;
        }

        var first = Property.Setting("SIMULATION_FIRST", 1);
        var count = Property.Setting("SIMULATION_SEEDS", UsualSeeds);
        Enum[] faultsAndSituations = [.. Enum.GetValues<Fault>(), .. Enum.GetValues<Situation>()];
        var seedsWith = faultsAndSituations.ToDictionary(what => what, _ => 0);
        for (var number = first; number < first + count; number++)
        {
            var simulation = RunOrShrink(number);
            foreach (var what in simulation.Occurred)
            {
                seedsWith[what]++;
            }
        }

        output.WriteLine($"{count} seeds passed. How many had each fault and situation:");
        output.WriteLine(string.Join('\n', seedsWith.Select(entry => $"{entry.Value,6} {entry.Key}")));

        // Fewer seeds than usual may well miss a rare situation.
        if (count >= UsualSeeds)
        {
            Assert.DoesNotContain(faultsAndSituations.Except(OnlyInLongRun), what => seedsWith[what] == 0);
        }
    }

    [Fact]
    public void A_seed_gives_the_same_run_every_time()
    {
        var traces = new HashSet<string>();
        for (var number = 1; number <= 50; number++)
        {
            var trace = Run(ScenarioOf(Property.SeedOf(number))).Trace;

            Assert.Equal(trace, Run(ScenarioOf(Property.SeedOf(number))).Trace);
            var isNewTrace = traces.Add(string.Join('\n', trace));
            Assert.True(isNewTrace, $"Run {number} is the same as an earlier one.");
        }
    }

    [Fact]
    public void A_failure_is_shrunk_and_the_seed_that_it_prints_gives_the_same_scenario()
    {
        var number = Enumerable.Range(1, 100).First(number => ScenarioOf(Property.SeedOf(number)).Events.Length > 10);
        Scenario? smallest = null;

        var failure = Assert.Throws<CsCheckException>(() => ScenarioGenerator.Any.Shrink(Property.SeedOf(number), scenario =>
        {
            if (scenario.Events.Length >= 3)
            {
                smallest = scenario;
                throw new ViolationException("Too many events.");
            }
        }));

        Assert.InRange(smallest!.Events.Length, 3, 10);
        var replayed = ScenarioOf(SeedIn(failure));
        Assert.Equal(smallest.ToString(), replayed.ToString());
        Assert.Equal(smallest.RandomSeed, replayed.RandomSeed);
    }

    private static Scenario ScenarioOf(string seed) => ScenarioGenerator.Any.At(seed);

    /// <summary>CsCheck gives the seed only in its message, as the first text in quotes.</summary>
    private static string SeedIn(CsCheckException failure) => failure.Message.Split('"')[1];

    private static SimulationContext Run(Scenario scenario)
    {
        var run = new SimulationRun(scenario);
        run.Run();
        return run.Simulation;
    }

    private static SimulationContext RunOrShrink(int number)
    {
        var seed = Property.SeedOf(number);
        try
        {
            return Run(ScenarioOf(seed));
        }
        catch (Exception e)
        {
            var message = $"Run {number} failed, with SIMULATION_REPLAY={seed}: {e.Message}\n\n{DescribeSmallest(seed)}";
            throw new ViolationException(message, e);
        }
    }

    private static string DescribeSmallest(string seed)
    {
        try
        {
            ScenarioGenerator.Any.Shrink(seed, scenario => Run(scenario));
            return "It passed when it was run again, so the run is not deterministic.";
        }
        catch (CsCheckException e)
        {
            return $"""
                The smallest failure that was found: {e.InnerException?.Message}
                {ScenarioOf(SeedIn(e))}
                To repeat it and see its trace, set SIMULATION_REPLAY={SeedIn(e)}
                """;
        }
    }

    private void Replay(string seed)
    {
        var run = new SimulationRun(ScenarioOf(seed));
        try
        {
            run.Run();
        }
        finally
        {
            output.WriteLine($"{run.Simulation.Scenario}\n{string.Join('\n', run.Simulation.Trace)}");
        }
    }
}
