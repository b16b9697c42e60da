using System.Runtime.ExceptionServices;

namespace JobServer.Execution;

/// <summary>
/// Watches work that runs concurrently, such as the stages of a round or the tasks of a step. The first failure cancels
/// the rest, and is the one that is reported. Any thread may call it.
/// </summary>
/// <remarks>
/// Start each piece of work with <see cref="Token"/>, pass it to <see cref="Watch"/>, wait until all have ended, and
/// then call <see cref="ThrowIfFailed"/>.
/// </remarks>
public sealed class FailFastScope(CancellationToken outer) : IDisposable
{
    private readonly CancellationTokenSource _cancel = CancellationTokenSource.CreateLinkedTokenSource(outer);
    private Exception? _firstFailure;

    public CancellationToken Token => _cancel.Token;

    /// <param name="isTolerated">Picks out the exceptions that fail only this work, and leave the rest running.</param>
    /// <returns>A task that ends as <paramref name="work"/> does.</returns>
    public async Task<T> Watch<T>(Task<T> work, Func<Exception, bool>? isTolerated = null)
    {
        try
        {
            return await work;
        }
        catch (Exception e) when (isTolerated is null || !isTolerated(e))
        {
            var isFirst = Interlocked.CompareExchange(ref _firstFailure, e, null) is null;
            if (isFirst)
            {
                await Scheduling.CancelAsync(_cancel);
            }

            throw;
        }
    }

    /// <summary>Cancellation by the caller takes precedence, since it may be what made the work fail.</summary>
    public void ThrowIfFailed()
    {
        outer.ThrowIfCancellationRequested();
        if (_firstFailure is not null)
        {
            ExceptionDispatchInfo.Throw(_firstFailure);
        }
    }

    public void Dispose() => _cancel.Dispose();
}
