using JobServer.Execution.Checkpoints;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Storage;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using JobServer.Worker.Files;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>Runs one scenario: submits its job again and again until it finishes, and checks the outcome.</summary>
internal sealed class SimulationRun
{
    private readonly Input _input;
    private readonly Journal _journal;

    public SimulationRun(Scenario scenario)
    {
        World = new World(scenario);
        _input = new Input(scenario);
        _journal = new Journal(World);
    }

    public World World { get; }

    private Settings Settings => World.Scenario.Settings;

    /// <exception cref="ViolationException">Something was wrong.</exception>
    public void Run()
    {
        // Workers spill and cache in real files.
        using var folder = new TempFolder();
        using var outside = new Outside(World, _journal);
        var job = new ExecutionRequest(
            new JobSpec { JobId = "simulated", JobName = "simulated", Plan = SimulatedPipeline.Plan(World.Scenario, _input, outside) },
            new Dictionary<string, string>(),
            folder["work"])
        {
            Streaming = new StreamingSettings
            {
                // Otherwise a bounded job would ignore its checkpoint_dir.
                RealTime = Settings.Checkpoints,
                BatchInterval = TimeSpan.FromMilliseconds(100),
                CheckpointDir = Settings.Checkpoints ? World.Store.Location : null,
                CheckpointInterval = TimeSpan.FromMilliseconds(Settings.CheckpointMillis),
            },
        };
        var (ending, metrics) = World.Loop.Run(() => FinishAsync(job));

        var dropped = metrics
            .Where(metric => metric.Labels.GetValueOrDefault("NAME") == "droppedDueToLateness")
            .Sum(metric => SubmittedJob.Numbers(metric)[0]);
        if (dropped > 0)
        {
            World.Seen.Add(Situation.LateDataDropped);
        }

        new ResultModel(World.Scenario, _input, _journal.Counted(metrics)).Check(drained: ending == RunOutcome.Drained, dropped);
    }

    private async Task<(RunOutcome Ending, IReadOnlyList<MonitoringInfo> Metrics)> FinishAsync(ExecutionRequest job)
    {
        for (; ; World.Restarts++)
        {
            World.Log("submit the job");
            using var server = new Server(World, job);
            var ending = await TryRunAsync(server);
            World.Require(!Directory.Exists(job.WorkFolder), "The job left its work folder behind.");
            CheckManifestsHaveTheirFiles();
            if (ending is RunOutcome.Done or RunOutcome.Drained)
            {
                var metrics = server.Run.Metrics().Committed;
                World.Require(ending == RunOutcome.Done || World.Seen.Contains(Fault.Drain), "The job drained unasked.");
                Enum[] endProcesses = [Fault.Crash, Fault.LoseExecutor, Fault.FailStep, Fault.FailCoordinatorStoreCall];
                _journal.CheckFinalizations(metrics, mayBeMissed: World.Seen.Overlaps(endProcesses));
                CheckLastCheckpoint(metrics);
                return (ending.Value, metrics);
            }
        }
    }

    /// <returns>Null if a fault ended the job.</returns>
    private async Task<RunOutcome?> TryRunAsync(Server server)
    {
        try
        {
            var ending = await server.RunAsync();
            World.Log($"the job ended as {ending}");
            return ending;
        }
        catch (Exception e) when (e is FailureException or IOException && e.Message.Contains(World.Injected, StringComparison.Ordinal))
        {
            World.Log("the job failed");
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
        foreach (var manifest in World.Store.WholeManifests())
        {
            var missing = manifest.Files.Keys.Where(name => !World.Store.Files.ContainsKey(name)).Select(World.Store.Alias).ToList();
            World.Require(missing.Count == 0, $"Checkpoint {manifest.Number} lacks {string.Join(", ", missing)}.");
        }
    }

    private void CheckLastCheckpoint(IEnumerable<MonitoringInfo> metrics)
    {
        if (!Settings.Checkpoints)
        {
            return;
        }

        var manifests = World.Store.WholeManifests().ToList();
        var isComplete = manifests.Count > 0
            && _journal.Counted(manifests[0].State.Metrics).ToHashSet().SetEquals(_journal.Counted(metrics));
        World.Require(isComplete, "The last checkpoint does not hold the job's results.");
        if (!isComplete || World.Seen.Contains(Fault.FailCoordinatorStoreCall))
        {
            return;
        }

        // A duplicate attempt may upload a file after the last checkpoint, and nothing is left to remove that.
        var newest = ManifestFormat.Name(manifests[0].Number);
        var unused = World.Store.Files.Keys
            .TakeWhile(name => name != newest)
            .Where(name => StoreNames.IsData(name) && !manifests.Any(manifest => manifest.Files.ContainsKey(name)))
            .Select(World.Store.Alias)
            .ToList();
        World.Require(
            manifests.Count <= 2 && unused.Count == 0,
            $"{manifests.Count} manifests are left, and these files: {string.Join(", ", unused)}.");
    }
}
