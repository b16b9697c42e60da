using CsCheck;
using JobServer.Testing;
using Xunit.Abstractions;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>See docs/simulation.md.</summary>
public sealed class SimulationTests(ITestOutputHelper output)
{
    private const int UsualSeeds = 400;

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
        var seedsWith = Enum.GetValues<Fault>().Cast<Enum>()
            .Concat(Enum.GetValues<Situation>().Cast<Enum>())
            .ToDictionary(what => what, _ => 0);
        for (var number = first; number < first + count; number++)
        {
            foreach (var what in RunOrShrink(number).Seen)
            {
                seedsWith[what]++;
            }
        }

        output.WriteLine($"{count} seeds passed. How many had each fault and situation:");
        output.WriteLine(string.Join('\n', seedsWith.Select(entry => $"{entry.Value,6} {entry.Key}")));
        if (count >= UsualSeeds)
        {
            Assert.DoesNotContain(seedsWith, entry => entry.Value == 0);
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
            Assert.True(traces.Add(string.Join('\n', trace)), $"Run {number} is the same as an earlier one.");
        }
    }

    [Fact]
    public void A_failure_is_shrunk_and_the_seed_that_it_prints_gives_the_same_scenario()
    {
        var number = Enumerable.Range(1, 100).First(number => ScenarioOf(Property.SeedOf(number)).Events.Length > 10);
        Scenario? smallest = null;

        var failure = Assert.Throws<CsCheckException>(() => Scenario.Any.Shrink(Property.SeedOf(number), scenario =>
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
        Assert.Equal(smallest.Dice, replayed.Dice);
    }

    private static Scenario ScenarioOf(string seed) => Scenario.Any.At(seed);

    private static string SeedIn(CsCheckException failure) => failure.Message.Split('"')[1];

    private static World Run(Scenario scenario)
    {
        var run = new SimulationRun(scenario);
        run.Run();
        return run.World;
    }

    private static World RunOrShrink(int number)
    {
        var seed = Property.SeedOf(number);
        try
        {
            return Run(ScenarioOf(seed));
        }
        catch (Exception failure)
        {
            var message = $"Run {number} failed, with SIMULATION_REPLAY={seed}: {failure.Message}\n\n{DescribeSmallest(seed)}";
            throw new ViolationException(message, failure);
        }
    }

    private static string DescribeSmallest(string seed)
    {
        try
        {
            Scenario.Any.Shrink(seed, scenario => Run(scenario));
            return "It passed when it was run again, so the run is not deterministic.";
        }
        catch (CsCheckException shrunk)
        {
            return $"""
                The smallest failure that was found: {shrunk.InnerException?.Message}
                {ScenarioOf(SeedIn(shrunk))}
                To repeat it and see its trace, set SIMULATION_REPLAY={SeedIn(shrunk)}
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
            output.WriteLine($"{run.World.Scenario}\n{string.Join('\n', run.World.Trace)}");
        }
    }
}
