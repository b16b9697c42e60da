using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// The work that the tasks of one step have handed off, while it runs. Each hand-off starts at most once, and in the end
/// <see cref="StepRunner"/> either claims or discards it.
/// </summary>
/// <remarks>
/// Any thread may call <see cref="Start"/>. After <see cref="Close"/> that method changes nothing, so the step's runner
/// has the dictionary to itself and needs no lock to claim and discard.
/// </remarks>
/// <param name="runSteps">Runs one hand-off, and returns its steps. If it throws, it has released them.</param>
internal sealed class HandOffRuns(
    IEngineJob engine,
    Func<HandOff, CancellationToken, Task<List<StepResult>>> runSteps,
    CancellationToken cancel)
{
    private readonly Lock _lock = new();

    /// <summary>By the hand-off's id.</summary>
    private readonly Dictionary<string, HandOffRun> _unclaimed = [];
    private bool _closed;

    /// <summary>Starts a hand-off, unless it has been started already or <see cref="Close"/> has been called.</summary>
    public void Start(HandOff handOff)
    {
        lock (_lock)
        {
            if (_closed || _unclaimed.ContainsKey(handOff.Id))
            {
                return;
            }

            var cancellation = CancellationTokenSource.CreateLinkedTokenSource(cancel);
            _unclaimed[handOff.Id] = new HandOffRun(RunAsync(handOff, cancellation.Token), cancellation);
        }
    }

    public void Close()
    {
        lock (_lock)
        {
            _closed = true;
        }
    }

    /// <summary>Waits for a hand-off that counts. The caller must release its steps. Call <see cref="Close"/> first.</summary>
    public async Task<List<StepResult>> ClaimAsync(HandOff handOff)
    {
        var run = _unclaimed[handOff.Id];
        var steps = await run.Steps;
        _unclaimed.Remove(handOff.Id);
        run.Cancellation.Dispose();
        return steps;
    }

    /// <summary>Cancels every hand-off that was not claimed, waits until it has ended, and releases its output.</summary>
    public Task DiscardUnclaimedAsync()
    {
        Close();
        var discards = new List<Task>();
        foreach (var run in _unclaimed.Values)
        {
            discards.Add(DiscardAsync(run));
        }

        return Task.WhenAll(discards);
    }

    private async Task<List<StepResult>> RunAsync(HandOff handOff, CancellationToken runCancel)
    {
        // The caller holds the lock, and may be on one of the engine's threads, so the work must not start on its stack.
        await Task.Yield();
        return await runSteps(handOff, runCancel);
    }

    private async Task DiscardAsync(HandOffRun run)
    {
        await Scheduling.CancelAsync(run.Cancellation);
        await Scheduling.WaitUntilEndedAsync(run.Steps);
        run.Cancellation.Dispose();
        if (run.Steps.IsCompletedSuccessfully)
        {
            engine.ReleaseAll(run.Steps.Result);
        }
    }

    private sealed record HandOffRun(Task<List<StepResult>> Steps, CancellationTokenSource Cancellation);
}
