namespace JobServer.Worker.Sources;

/// <summary>
/// What a task waits for after it has visited a <see cref="RestrictionReader"/>. The reader marks it under its lock, so whatever
/// follows these tasks must not block.
/// </summary>
internal sealed class ReaderVisit
{
    private readonly TaskCompletionSource _ready = new();
    private readonly TaskCompletionSource _hasOutput = new();

    /// <summary>The task must wait for <see cref="Ready"/> however long that takes, and no bundle is running by then.</summary>
    public bool WaitsUntilIdle { get; init; }

    /// <summary>Completes when waiting longer would bring this round nothing more from the reader.</summary>
    public Task Ready => _ready.Task;

    /// <summary>Completes when the reader has elements to give, or a failure.</summary>
    public Task HasOutput => _hasOutput.Task;

    public void MarkReady() => _ready.TrySetResult();

    public void MarkHasOutput() => _hasOutput.TrySetResult();
}
