using JobServer.Protocol;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// One submission of the job, from its start until it ends or the server crashes. It runs a real coordinator, and is that
/// coordinator's engine.
/// </summary>
/// <remarks>
/// No process can be killed here. So after a crash, each of the server's calls to the store and the engine throws, and
/// has no effect. The job is then cancelled, but only to free what it holds.
/// </remarks>
internal sealed class SimulatedServer : IEngine, IDisposable
{
    private readonly SimulationContext _simulation;
    private readonly CancellationTokenSource _cancel = new();
    private long _pausedUntil;

    public SimulatedServer(SimulationContext simulation, ExecutionRequest job)
    {
        _simulation = simulation;
        Job = job;
        Coordinator = new Coordinator(job, this, OnLogLine, simulation.Loop.Clock);
    }

    public ICoordinator Coordinator { get; }

    public ExecutionRequest Job { get; }

    /// <summary>The one that was opened last.</summary>
    public SimulatedEngineJob? EngineJob { get; private set; }

    public bool HasCrashed { get; private set; }

    /// <summary>While this holds, the job starts no step and cannot renew its lease.</summary>
    public bool IsPaused => _simulation.Loop.ElapsedMillis < _pausedUntil;

    /// <summary>A second job may take this one's folder, and delete files that this one needs.</summary>
    public bool HasRival { get; set; }

    /// <summary>The job has got as far as a round, so it must try again when something fails.</summary>
    public bool HasStarted { get; set; }

    public void Pause(int millis) => _pausedUntil = _simulation.Loop.ElapsedMillis + millis;

    public async Task WaitWhilePausedAsync(CancellationToken cancel)
    {
        if (IsPaused)
        {
            await Task.Delay(TimeSpan.FromMilliseconds(_pausedUntil - _simulation.Loop.ElapsedMillis), _simulation.Loop.Clock, cancel);
        }
    }

    public async Task<RunOutcome> RunAsync()
    {
        var outcome = await Coordinator.RunAsync(_cancel.Token);
        ThrowIfCrashed();
        var keptSteps = EngineJob!.KeptSteps;
        _simulation.Require(keptSteps.Count == 0, $"The steps {string.Join(", ", keptSteps)} were never released.");
        return outcome;
    }

    public Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel)
    {
        if (EngineJob is not null)
        {
            _simulation.Occurred.Add(Situation.EngineReopened);
        }

        EngineJob = new SimulatedEngineJob(_simulation, this, job, events);
        return Task.FromResult<IEngineJob>(EngineJob);
    }

    /// <summary>Gives the server an opportunity to crash. <see cref="HasCrashed"/> then says whether it has.</summary>
    public void SometimesCrash(int weight = 1)
    {
        if (!HasCrashed && _simulation.TryInject(Fault.Crash, weight))
        {
            HasCrashed = true;
            _simulation.Loop.Post(_ => CancelIfRunning(), null);
        }
    }

    public void ThrowIfCrashed()
    {
        if (HasCrashed)
        {
            throw new IOException($"The server has crashed {SimulationContext.InjectedMarker}.");
        }
    }

    public ValueTask DisposeAsync() => ValueTask.CompletedTask;

    public void Dispose()
    {
        EngineJob = null;
        _cancel.Dispose();
    }

    private void CancelIfRunning()
    {
        if (EngineJob is not null)
        {
            _cancel.Cancel();
        }
    }

    /// <summary>A retry could hide a fault of the runner's own, so each must have an injected cause.</summary>
    private void OnRetry(string warning)
    {
        _simulation.Log("the job backs off");
        var wasInjected = warning.Contains(SimulationContext.InjectedMarker, StringComparison.Ordinal);

        // A job that has lost its folder lacks files, and finds out why unless the store fails just then.
        var mayNotKnowOfRival = HasRival && (HasCrashed || _simulation.Occurred.Contains(Fault.FailCoordinatorStoreCall));
        _simulation.Require(wasInjected || mayNotKnowOfRival, $"No fault explains this retry: {warning}");
        if (warning.StartsWith("The round", StringComparison.Ordinal))
        {
            var hasCheckpoints = _simulation.Scenario.Settings.Checkpoints;
            _simulation.Occurred.Add(hasCheckpoints ? Situation.RoundRetried : Situation.RoundRetriedWithoutCheckpoints);
        }

        if (warning.StartsWith("The commit", StringComparison.Ordinal) && !HasCrashed)
        {
            _simulation.Occurred.Add(Situation.CommitRetried);
        }
    }

    private void OnLogLine(LogLine line)
    {
        if (line.Text.Contains(" s, for retry ", StringComparison.Ordinal))
        {
            OnRetry(line.Text);
        }

        if (line.Text.StartsWith("Starting from the savepoint", StringComparison.Ordinal) && Job.Restore.Predecessor is null)
        {
            _simulation.Occurred.Add(Situation.StartedFromSavepoint);
        }

        // Only this line is traced, since others may hold a random name.
        if (line.Text.StartsWith("Resuming from checkpoint", StringComparison.Ordinal))
        {
            _simulation.Occurred.Add(Situation.Resumed);
            _simulation.Log(line.Text);
        }

        if (line.Text.Contains("Falling back to checkpoint", StringComparison.Ordinal))
        {
            _simulation.Occurred.Add(Situation.ResumedFromOlderCheckpoint);
            _simulation.Require(line.Text.Contains("torn", StringComparison.Ordinal), $"A whole checkpoint was unusable. {line.Text}");
        }
    }
}
