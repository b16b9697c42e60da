using JobServer.Protocol;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// One submission of the job. A process cannot be killed here, so a crash is the moment from which each of its calls to the store
/// and the engine throws, and has no effect. The job is then cancelled, only to free what it holds.
/// </summary>
internal sealed class Server(World world, ExecutionRequest job) : IEngine, IDisposable
{
    private readonly CancellationTokenSource _cancel = new();
    private SimulatedEngine? _engine;
    private Coordinator? _run;

    public bool HasCrashed { get; private set; }

    public ICoordinator Run => _run ??= new Coordinator(job, this, OnLog, world.Loop.Clock);

    public async Task<RunOutcome> RunAsync()
    {
        var ending = await Run.RunAsync(_cancel.Token);
        ThrowIfCrashed();
        world.Require(_engine!.KeptSteps.Count == 0, $"The steps {string.Join(", ", _engine.KeptSteps)} were never released.");
        return ending;
    }

    public Task<IEngineJob> OpenAsync(ExecutionRequest definition, Action<WorkerEvent> events, CancellationToken cancel)
    {
        _engine = new SimulatedEngine(world, this, definition, events);
        return Task.FromResult<IEngineJob>(_engine);
    }

    /// <summary>Decides whether the server crashes at this point.</summary>
    public bool Crashes(int weight = 1)
    {
        if (!HasCrashed && world.Strikes(Fault.Crash, weight))
        {
            HasCrashed = true;
            world.Loop.Post(_ => CancelIfRunning(), null);
        }

        return HasCrashed;
    }

    public void CrashPoint()
    {
        Crashes();
        ThrowIfCrashed();
    }

    public void ThrowIfCrashed()
    {
        if (HasCrashed)
        {
            throw new IOException($"The server has crashed {World.Injected}.");
        }
    }

    public ValueTask DisposeAsync() => ValueTask.CompletedTask;

    public void Dispose()
    {
        _engine = null;
        _cancel.Dispose();
    }

    private void CancelIfRunning()
    {
        if (_engine is not null)
        {
            _cancel.Cancel();
        }
    }

    private void OnLog(LogLine line)
    {
        // Only these lines are traced, since others may hold a random name.
        if (line.Text.StartsWith("Resuming from checkpoint", StringComparison.Ordinal))
        {
            world.Seen.Add(Situation.Resumed);
            world.Log(line.Text);
        }

        if (line.Text.Contains("Falling back to checkpoint", StringComparison.Ordinal))
        {
            world.Seen.Add(Situation.ResumedFromOlderCheckpoint);
            world.Require(line.Text.Contains("torn", StringComparison.Ordinal), $"A whole checkpoint was unusable. {line.Text}");
        }
    }
}
