using JobServer.Execution.Updating;
using JobServer.Protocol;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Submits a scenario's job until it has finished. While it runs, this injects the faults that need a user: savepoints, updates, and a
/// second job with the same folder. Only the simulation's thread calls it.
/// </summary>
/// <param name="folder">A local folder for the jobs' work folders.</param>
internal sealed class SimulatedUser(DoFnServices services, SourceData source, string folder)
{
    /// <summary>A lease lasts 12 seconds, so the paused job may wake before, while or after its folder is taken.</summary>
    private const int MinPauseMillis = 11_500;
    private const int MaxPauseMillis = 13_500;
    private const int MaxMillisAfterSavepoint = 400;

    private readonly SimulationContext _simulation = services.Simulation;
    private readonly Dictionary<PipelineVersion, Plan> _plans = [];
    private readonly List<SimulatedJob> _jobs = [];
    private PipelineVersion _version = PipelineVersion.Original;

    /// <summary>A job that resumes keeps its id, so it does not wait for its lease. One that runs beside another gets a new id.</summary>
    private int _jobNumber = 1;
    private string? _savepointPath;

    /// <summary>It gives the savepoint's folder, or null if none could be taken.</summary>
    private Task<string?>? _savepoint;

    /// <summary>Whether a job has ended without committing all its rounds.</summary>
    public bool HasSeenFailure { get; private set; }

    private Scenario Scenario => _simulation.Scenario;

    /// <returns>The job that finished, or null if one without checkpoints has used all its retries.</returns>
    public async Task<SimulatedJob?> SubmitUntilFinishedAsync()
    {
        _simulation.BeforeStep = SometimesIntervene;
        while (true)
        {
            var last = await WaitForLastAsync(Submit(RequestFor(_version)));
            var outcome = await last.Ended;
            var goesBack = await TryGoBackToSavepointAsync();
            _jobs.ForEach(job => job.Dispose());
            _jobs.Clear();
            CheckManifestsHaveTheirFiles();

            // Of two rivals either may have won, so one more job shows what the folder holds.
            if (outcome is RunOutcome.Done or RunOutcome.Drained && !goesBack && !last.Server.HasRival)
            {
                return last;
            }

            if (!goesBack && !Scenario.Settings.Checkpoints)
            {
                _simulation.Require(outcome is null, "The job was suspended unasked.");
                return null;
            }

            _simulation.Restarts++;
            if (_version == PipelineVersion.Original && _simulation.TryInject(Fault.ChangePipeline))
            {
                _version = PipelineVersion.Changed;
            }
        }
    }

    /// <summary>Waits for a job and for all that follow it, and gives the last that had the state.</summary>
    private async Task<SimulatedJob> WaitForLastAsync(SimulatedJob job)
    {
        HasSeenFailure |= await job.Ended is null;
        if (job.Follower is not { } follower)
        {
            return job;
        }

        await follower.Ended;
        var isUpdate = follower.Server.Job.Restore.Predecessor is not null;
        if (isUpdate && follower.Server.HasCrashed && !follower.Server.HasStarted)
        {
            _simulation.Occurred.Add(Situation.CrashDuringUpdate);
        }

        return follower.HasTakenOver ? await WaitForLastAsync(follower) : job;
    }

    private SimulatedJob Submit(ExecutionRequest request, bool isUnfit = false)
    {
        _simulation.Log($"submit {request.Spec.JobId}");
        var job = new SimulatedJob(_simulation, services.Recorder, request) { IsUnfit = isUnfit };
        _jobs.Add(job);
        job.Start();
        return job;
    }

    private ExecutionRequest RequestFor(PipelineVersion version)
    {
        if (!_plans.TryGetValue(version, out var plan))
        {
            plan = new SimulatedPipeline(Scenario, version, source, services).Plan();
            _plans[version] = plan;
        }

        var settings = Scenario.Settings;
        var spec = new JobSpec { JobId = $"job {_jobNumber}", JobName = "simulated", Plan = plan, MaxBundleSize = settings.MaxBundleSize };
        var mapping = version == PipelineVersion.Changed ? BranchBuilder.MappingOf(Scenario.Branches) : NameMapping.None;
        return new ExecutionRequest(spec, Artifacts: new Dictionary<string, string>(), Path.Combine(folder, spec.JobId))
        {
            Restore = new RestoreSettings { NameMapping = mapping, SavepointPath = _savepointPath },
            Streaming = new StreamingSettings
            {
                // Without this, a bounded job would ignore its checkpoint_dir.
                RealTime = settings.Checkpoints,
                BatchInterval = TimeSpan.FromMilliseconds(100),
                CheckpointDir = settings.Checkpoints ? _simulation.Store.Location : null,
                CheckpointInterval = TimeSpan.FromMilliseconds(settings.CheckpointMillis),
                MaxRetries = settings.MaxRetries,
            },
        };
    }

    private void SometimesIntervene(SimulatedServer server)
    {
        var job = _jobs.Single(job => job.Server == server);
        var isStream = Scenario.Source != SourceKind.Bounded || Scenario.Settings.Checkpoints;
        if (!isStream || server.HasRival || job.Follower is { Ended.IsCompleted: false })
        {
            return;
        }

        var hasState = Scenario.Branches.Any(branch => branch.Kind != BranchKind.Join);
        if (_savepoint is null && _simulation.TryInject(Fault.Savepoint))
        {
            _savepoint = SaveAndSuspendAsync(job);
        }
        else if (_version == PipelineVersion.Original && _simulation.TryInject(Fault.Update))
        {
            SubmitUpdate(job, PipelineVersion.Changed);
        }
        else if (hasState && _simulation.TryInject(Fault.UpdateThatDoesNotFit))
        {
            SubmitUpdate(job, PipelineVersion.Unfit);
        }
        else if (_simulation.TryInject(Fault.Pause))
        {
            PauseAndSubmitRival(job);
        }
    }

    private void PauseAndSubmitRival(SimulatedJob job)
    {
        job.Server.Pause(_simulation.Random.Next(MinPauseMillis, MaxPauseMillis));
        job.Server.HasRival = true;
        _jobNumber++;
        job.Follower = Submit(RequestFor(_version));
        job.Follower.Server.HasRival = true;
    }

    private void SubmitUpdate(SimulatedJob job, PipelineVersion version)
    {
        _jobNumber++;
        var request = RequestFor(version);
        var restore = request.Restore with { SavepointPath = null };
        var stateFolder = Scenario.Settings.Checkpoints ? null : $"memory://update-{_jobNumber}";
        var predecessor = new Predecessor(job, new Successor(request.Spec.JobId, request.Spec.Plan, restore), stateFolder, OnStopped);
        job.Follower = Submit(request with { Restore = restore with { Predecessor = predecessor } }, version == PipelineVersion.Unfit);

        void OnStopped()
        {
            _simulation.Require(version != PipelineVersion.Unfit, "An update that does not fit has stopped the old job.");
            _simulation.Occurred.Add(stateFolder is null ? Situation.Updated : Situation.UpdatedWithoutCheckpoints);
            _version = version;
            if (stateFolder is not null)
            {
                // The old job's store has gone with its work folder.
                _simulation.Store.Files.Clear();
            }
        }
    }

    private async Task<string?> SaveAndSuspendAsync(SimulatedJob job)
    {
        var path = $"memory://savepoint-{_simulation.TimesInjected(Fault.Savepoint)}";
        try
        {
            await job.State.SaveAsync(path, CancellationToken.None);
        }
        catch (Exception e) when (SimulationContext.WasInjected(e) || SimulatedJob.WasDeclined(e))
        {
            return null;
        }

        await _simulation.DelayAsync(MaxMillisAfterSavepoint, CancellationToken.None);
        job.Server.Coordinator.Suspend();
        return path;
    }

    /// <summary>If there is a new savepoint, this forgets all that came after it, and gives the next job an empty folder.</summary>
    private async Task<bool> TryGoBackToSavepointAsync()
    {
        var path = _savepoint is null ? null : await _savepoint;
        _savepoint = null;
        if (path is null)
        {
            return false;
        }

        _savepointPath = path;
        _simulation.Store.Files.Clear();
        services.ForgetAcknowledgements();
        services.Recorder.ForgetSideEffects();
        return true;
    }

    private void CheckManifestsHaveTheirFiles()
    {
        var store = _simulation.Store;

        // A job that has lost the folder may have written a manifest since, which no job will use.
        var count = _simulation.Occurred.Contains(Fault.Pause) ? 1 : int.MaxValue;
        foreach (var manifest in store.WholeManifests().Take(count))
        {
            var missing = manifest.Files.Keys.Where(name => !store.Files.ContainsKey(name)).Select(store.Alias).ToList();
            _simulation.Require(missing.Count == 0, $"Checkpoint {manifest.Number} lacks {string.Join(", ", missing)}.");
        }
    }

    /// <summary>Does for an update what the server does.</summary>
    private sealed class Predecessor(SimulatedJob job, Successor successor, string? stateFolder, Action onStopped) : IPredecessor
    {
        public string JobId => job.Server.Job.Spec.JobId;

        public string? StateFolder => stateFolder;

        public bool HasStopped { get; private set; }

        public async Task StopAsync(CancellationToken cancel)
        {
            await job.State.HandOverAsync(successor, stateFolder, cancel);
            await job.Ended;
            HasStopped = true;
            onStopped();
        }

        public void RoundCommitted()
        {
            // The savepoint of an update is left where it is.
        }
    }
}
