using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Storage;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>Runs one scenario, and checks it.</summary>
/// <remarks>
/// <code>
/// 1. Submit the job to a new SimulatedServer, and run it until it finishes, is suspended, or a fault ends it.
/// 2. Check that it left no work folder, and no manifest that names a missing file. Unless it finished, go to 1.
/// 3. Check the finalizations and the last checkpoint against the job's committed metrics.
/// 4. Compare the results that those metrics count with the ResultModel.
/// </code>
/// </remarks>
internal sealed class SimulationRun
{
    /// <summary>These end a worker or the job, and bundles that were waiting to be finalized then never are.</summary>
    private static readonly Enum[] FaultsThatLoseFinalizations =
        [Fault.Crash, Fault.LoseExecutor, Fault.FailStep, Fault.FailCoordinatorStoreCall];

    private readonly SourceData _source;
    private readonly ResultRecorder _recorder;

    public SimulationRun(Scenario scenario)
    {
        Simulation = new SimulationContext(scenario);
        _source = new SourceData(scenario);
        _recorder = new ResultRecorder(Simulation);
    }

    public SimulationContext Simulation { get; }

    private ScenarioSettings Settings => Simulation.Scenario.Settings;

    private MemoryStore Store => Simulation.Store;

    /// <exception cref="ViolationException">A check failed.</exception>
    public void Run()
    {
        // Workers spill and cache in real files.
        using var folder = new TempFolder();
        using var services = new DoFnServices(Simulation, _recorder);
        var plan = new SimulatedPipeline(Simulation.Scenario, _source, services).Plan();
        var request = RequestFor(plan, folder["work"]);
        var (outcome, metrics) = Simulation.Loop.Run(() => SubmitUntilFinishedAsync(request));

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

    private static bool WasInjected(Exception e) =>
        e is FailureException or IOException && e.Message.Contains(SimulationContext.InjectedMarker, StringComparison.Ordinal);

    private ExecutionRequest RequestFor(Plan plan, string workFolder)
    {
        var spec = new JobSpec { JobId = "simulated", JobName = "simulated", Plan = plan };
        return new ExecutionRequest(spec, Artifacts: new Dictionary<string, string>(), workFolder)
        {
            Streaming = new StreamingSettings
            {
                // Without this, a bounded job would ignore its checkpoint_dir.
                RealTime = Settings.Checkpoints,
                BatchInterval = TimeSpan.FromMilliseconds(100),
                CheckpointDir = Settings.Checkpoints ? Store.Location : null,
                CheckpointInterval = TimeSpan.FromMilliseconds(Settings.CheckpointMillis),
            },
        };
    }

    private async Task<(RunOutcome Outcome, IReadOnlyList<MonitoringInfo> Metrics)> SubmitUntilFinishedAsync(ExecutionRequest request)
    {
        while (true)
        {
            Simulation.Log("submit the job");
            using var server = new SimulatedServer(Simulation, request);
            var outcome = await TryRunAsync(server);
            Simulation.Require(!Directory.Exists(request.WorkFolder), "The job left its work folder behind.");
            CheckManifestsHaveTheirFiles();
            if (outcome is RunOutcome.Done or RunOutcome.Drained)
            {
                var metrics = server.Coordinator.Metrics().Committed;
                CheckFinishedJob(outcome.Value, metrics);
                return (outcome.Value, metrics);
            }

            Simulation.Restarts++;
        }
    }

    /// <returns>Null if a fault ended the job.</returns>
    private async Task<RunOutcome?> TryRunAsync(SimulatedServer server)
    {
        try
        {
            var outcome = await server.RunAsync();
            Simulation.Log($"the job ended as {outcome}");
            return outcome;
        }
        catch (Exception e) when (WasInjected(e))
        {
            Simulation.Log("the job failed");
            return null;
        }
        catch (OperationCanceledException) when (server.HasCrashed)
        {
            return null;
        }
        catch (Exception e)
        {
            throw new ViolationException($"The job failed, and no fault explains it: {e}", e);
        }
    }

    private void CheckManifestsHaveTheirFiles()
    {
        foreach (var manifest in Store.WholeManifests())
        {
            var missing = manifest.Files.Keys.Where(name => !Store.Files.ContainsKey(name)).ToList();
            Simulation.Require(missing.Count == 0, $"Checkpoint {manifest.Number} lacks {string.Join(", ", missing.Select(Store.Alias))}.");
        }
    }

    private void CheckFinishedJob(RunOutcome outcome, IReadOnlyList<MonitoringInfo> metrics)
    {
        Simulation.Require(outcome == RunOutcome.Done || Simulation.Occurred.Contains(Fault.Drain), "The job drained unasked.");
        _recorder.CheckFinalizations(metrics, mayBeMissed: Simulation.Occurred.Overlaps(FaultsThatLoseFinalizations));
        if (Settings.Checkpoints)
        {
            CheckLastCheckpoint(metrics);
        }
    }

    private void CheckLastCheckpoint(IEnumerable<MonitoringInfo> metrics)
    {
        var manifests = Store.WholeManifests().ToList();
        var results = _recorder.ResultsCountedIn(metrics).ToHashSet();
        var holdsResults = manifests.Count > 0 && results.SetEquals(_recorder.ResultsCountedIn(manifests[0].State.Metrics));
        Simulation.Require(holdsResults, "The last checkpoint does not hold the job's results.");

        // A failed call to the store may have been the deletion of an old file.
        if (holdsResults && !Simulation.Occurred.Contains(Fault.FailCoordinatorStoreCall))
        {
            CheckOldFilesWereRemoved(manifests);
        }
    }

    /// <param name="manifests">Newest first.</param>
    private void CheckOldFilesWereRemoved(List<Manifest> manifests)
    {
        var needed = manifests.SelectMany(manifest => manifest.Files.Keys).ToHashSet();
        var unneeded = Store.Files.Keys.Where(name => StoreNames.IsData(name) && !needed.Contains(name)).ToList();
        Simulation.Require(
            manifests.Count <= 2 && unneeded.Count == 0,
            $"{manifests.Count} manifests are left, and these files: {string.Join(", ", unneeded.Select(Store.Alias))}.");
    }
}
