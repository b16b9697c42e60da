using JobServer.Storage;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Makes the coordinator's calls to the job's store. They block, so each runs apart from its caller, who can then be cancelled
/// while the store fails or stalls. Calls may overlap.
/// </summary>
internal sealed class CoordinatorStore(IFileStore files, ILogger log, TimeProvider time)
{
    /// <summary>A call that is under way at a cancellation gets this long to end, so that a healthy store is left at rest.</summary>
    private static readonly TimeSpan MaxWaitAfterCancel = TimeSpan.FromSeconds(5);

    private static readonly TimeSpan MaxRetryTimeAtEnd = TimeSpan.FromSeconds(1);
    private static readonly TimeSpan MaxCallTimeAtEnd = TimeSpan.FromSeconds(10);

    // Jitter would be a source of chance that the simulation's seed does not control.
    private readonly StoreRetries _retries = new(log, time, jitter: false);
    private volatile bool _hasStalled;

    /// <summary>The store itself, for use inside the calls that this class makes.</summary>
    public IFileStore Files => files;

    public string Location => files.Location;

    public bool IsLocal => Path.IsPathFullyQualified(files.Location);

    /// <summary>Makes a call, and makes it again while it fails in a way that may pass.</summary>
    public Task<T> CallAsync<T>(Func<T> call, CancellationToken cancel) => RetryAsync(call, StoreRetries.MaxRetryTime, cancel);

    /// <inheritdoc cref="CallAsync{T}"/>
    public Task CallAsync(Action call, CancellationToken cancel) => CallAsync(WithResult(call), cancel);

    /// <summary>For work in the background, which is done again later if it fails.</summary>
    public Task<T> CallOnceAsync<T>(Func<T> call, CancellationToken cancel) => RetryAsync(call, retryTime: TimeSpan.Zero, cancel);

    /// <inheritdoc cref="CallOnceAsync{T}"/>
    public Task CallOnceAsync(Action call, CancellationToken cancel) => CallOnceAsync(WithResult(call), cancel);

    /// <summary>For tidying up after a job, whose end must not wait long for a store that fails or stalls.</summary>
    /// <exception cref="IOException">The call failed, or took too long.</exception>
    public async Task<T> CallAtEndAsync<T>(Func<T> call)
    {
        const string Stalled = "The store does not answer.";
        if (_hasStalled)
        {
            throw new IOException(Stalled);
        }

        using var timeout = new CancellationTokenSource(MaxCallTimeAtEnd, time);
        try
        {
            return await RetryAsync(call, MaxRetryTimeAtEnd, timeout.Token);
        }
        catch (OperationCanceledException e)
        {
            throw new IOException(Stalled, e);
        }
    }

    /// <inheritdoc cref="CallAtEndAsync{T}"/>
    public Task CallAtEndAsync(Action call) => CallAtEndAsync(WithResult(call));

    private static Func<bool> WithResult(Action call) => () =>
    {
        call();
        return true;
    };

    private Task<T> RetryAsync<T>(Func<T> call, TimeSpan retryTime, CancellationToken cancel) =>
        _retries.RunAsync(Location, () => TryAsync(call, cancel), retryTime, cancel);

    private async Task<T> TryAsync<T>(Func<T> call, CancellationToken cancel)
    {
        cancel.ThrowIfCancellationRequested();
        var running = Scheduling.RunAsync(call);

        // Only the file lock keeps a late write from harming the next job in a local folder, so the job holds on until the call ends.
        if (IsLocal)
        {
            return await running;
        }

        await Scheduling.WaitUntilEndedAsync(running.WaitAsync(cancel));
        if (!running.IsCompleted && !_hasStalled)
        {
            await Scheduling.WaitUntilEndedAsync(running.WaitAsync(MaxWaitAfterCancel, time, CancellationToken.None));
        }

        if (!running.IsCompleted)
        {
            _hasStalled = true;
            throw new OperationCanceledException(cancel);
        }

        return await running;
    }
}
