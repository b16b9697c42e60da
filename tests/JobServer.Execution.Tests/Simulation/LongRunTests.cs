using JobServer.Testing;
using Xunit.Abstractions;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>Runs one simulated stream for many rounds. It measures the heap, so no other test runs meanwhile.</summary>
[CollectionDefinition(nameof(LongRunTests), DisableParallelization = true)]
[Collection(nameof(LongRunTests))]
public sealed class LongRunTests(ITestOutputHelper output)
{
    private const int UsualRounds = 4000;

    private static readonly Enum[] Required =
    [
        Fault.Crash, Fault.LoseExecutor, Fault.FailCoordinatorStoreCall, Fault.DuplicateAttempt, Fault.MoveSourceTask,
        Situation.RoundRetried, Situation.EngineReopened, Situation.MessageAcknowledged, Situation.AttemptSettled,
        Situation.UnliftedCombineMerged, Situation.PushedBackFilesMerged, Situation.StateFilesCompacted,
    ];

    [Fact]
    public void A_long_stream_stays_exact_with_bounded_state_and_files()
    {
        var rounds = Property.Setting("SIMULATION_ROUNDS", UsualRounds);
        using var run = new LongRun(rounds, seed: Property.Setting("SIMULATION_FIRST", 1), Print);

        run.Run();

        Assert.Empty(Required.Except(run.Simulation.Occurred));
    }

    /// <summary>A test's output is shown only when it has ended, so a run by hand can name a file for it too.</summary>
    private void Print(string line)
    {
        output.WriteLine(line);
        if (Environment.GetEnvironmentVariable("SIMULATION_LOG") is { Length: > 0 } path)
        {
            File.AppendAllLines(path, [line]);
        }
    }
}
