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
    private SimulatedEngineJob? _engineJob;

    public SimulatedServer(SimulationContext simulation, ExecutionRequest job)
    {
        _simulation = simulation;
        Coordinator = new Coordinator(job, this, OnLogLine, simulation.Loop.Clock);
    }

    public ICoordinator Coordinator { get; }

    public bool HasCrashed { get; private set; }

    public async Task<RunOutcome> RunAsync()
    {
        var outcome = await Coordinator.RunAsync(_cancel.Token);
        ThrowIfCrashed();
        var keptSteps = _engineJob!.KeptSteps;
        _simulation.Require(keptSteps.Count == 0, $"The steps {string.Join(", ", keptSteps)} were never released.");
        return outcome;
    }

    public Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel)
    {
        _engineJob = new SimulatedEngineJob(_simulation, this, job, events);
        return Task.FromResult<IEngineJob>(_engineJob);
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
        _engineJob = null;
        _cancel.Dispose();
    }

    private void CancelIfRunning()
    {
        if (_engineJob is not null)
        {
            _cancel.Cancel();
        }
    }

    private void OnLogLine(LogLine line)
    {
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
