using System.Runtime.ExceptionServices;

namespace JobServer.Execution;

/// <summary>Work that runs side by side, where the first failure cancels the rest and is the one reported.</summary>
public sealed class FailFastScope(CancellationToken outer) : IDisposable
{
    private readonly CancellationTokenSource _cancel = CancellationTokenSource.CreateLinkedTokenSource(outer);
    private Exception? _first;

    public CancellationToken Token => _cancel.Token;

    /// <param name="tolerated">Tells the exceptions that leave the other work running.</param>
    public async Task<T> Watch<T>(Task<T> work, Func<Exception, bool>? tolerated = null)
    {
        try
        {
            return await work;
        }
        catch (Exception e) when (tolerated?.Invoke(e) != true)
        {
            if (Interlocked.CompareExchange(ref _first, e, null) is null)
            {
                await Scheduling.CancelAsync(_cancel);
            }

            throw;
        }
    }

    public void ThrowIfFailed()
    {
        outer.ThrowIfCancellationRequested();
        if (_first is not null)
        {
            ExceptionDispatchInfo.Throw(_first);
        }
    }

    public void Dispose() => _cancel.Dispose();
}
