using JobServer.Protocol.Monitoring;
using JobServer.Storage;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>Runs one scenario, and checks it.</summary>
/// <remarks>
/// <code>
/// 1. Have a SimulatedUser submit the job, and update it or submit it again, until it finishes.
/// 2. Check the finalizations and the last checkpoint against the job's committed metrics.
/// 3. Compare the results that those metrics count with the ResultModel.
/// </code>
/// </remarks>
internal sealed class SimulationRun
{
    /// <summary>These end a worker or undo its work, and bundles that were waiting to be finalized then never are.</summary>
    private static readonly Enum[] FaultsThatLoseFinalizations = [Fault.LoseExecutor, Fault.LoseEngine, Situation.StartedFromSavepoint];

    private readonly SourceData _source;
    private readonly ResultRecorder _recorder;

    public SimulationRun(Scenario scenario)
    {
        Simulation = new SimulationContext(scenario);
        _source = new SourceData(scenario);
        _recorder = new ResultRecorder(Simulation);
    }

    public SimulationContext Simulation { get; }

    private MemoryStore Store => Simulation.Store;

    /// <exception cref="ViolationException">A check failed.</exception>
    public void Run()
    {
        // Workers spill and cache in real files.
        using var folder = new TempFolder();
        using var services = new DoFnServices(Simulation, _recorder);
        if (Simulation.Loop.Run(() => FinishAsync(new SimulatedUser(services, _source, folder.Path))) is not var (outcome, metrics))
        {
            return;
        }

        var droppedAsLate = metrics
            .Where(metric => metric.Labels.GetValueOrDefault("NAME") == "droppedDueToLateness")
            .Sum(metric => SubmittedJob.Numbers(metric)[0]);
        if (droppedAsLate > 0)
        {
            Simulation.Occurred.Add(Situation.LateDataDropped);
        }

        var model = new ResultModel(Simulation.Scenario, _source, _recorder.ResultsCountedIn(metrics));
        model.Check(drained: outcome == RunOutcome.Drained, droppedAsLate);
    }

    /// <returns>Null if the job has failed for good, as one without checkpoints may.</returns>
    private async Task<(RunOutcome? Outcome, IReadOnlyList<MonitoringInfo> Metrics)?> FinishAsync(SimulatedUser user)
    {
        if (await user.SubmitUntilFinishedAsync() is not { } job)
        {
            return null;
        }

        var outcome = await job.Ended;
        Simulation.Require(outcome == RunOutcome.Done || Simulation.Occurred.Contains(Fault.Drain), "The job drained unasked.");
        var mayMissFinalizations = user.HasSeenFailure || Simulation.Occurred.Overlaps(FaultsThatLoseFinalizations);
        _recorder.CheckFinalizations(job.Metrics, mayMissFinalizations);
        if (Simulation.Scenario.Settings.Checkpoints)
        {
            job.CheckLastCheckpoint();
            CheckOldFilesWereRemoved();
        }

        return (outcome, job.Metrics);
    }

    private void CheckOldFilesWereRemoved()
    {
        // A failed call to the store may have been the deletion of an old file.
        if (Simulation.Occurred.Contains(Fault.FailCoordinatorStoreCall))
        {
            return;
        }

        var manifests = Store.WholeManifests().ToList();
        var needed = manifests.SelectMany(manifest => manifest.Files.Keys).ToHashSet();
        var unneeded = Store.Files.Keys.Where(name => StoreNames.IsData(name) && !needed.Contains(name)).ToList();
        Simulation.Require(
            manifests.Count <= 2 && unneeded.Count == 0,
            $"{manifests.Count} manifests are left, and these files: {string.Join(", ", unneeded.Select(Store.Alias))}.");
    }
}
