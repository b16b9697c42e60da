using JobServer.Harness;

namespace JobServer.Worker;

/// <summary>
/// Creates a job's pool of harnesses at the first lease, so that a worker that runs no SDK code opens no port.
/// Any thread may call it.
/// </summary>
internal sealed class LazyHarnessPool(Func<CancellationToken, IHarnessPool> create) : IHarnessPool
{
    private readonly Lock _lock = new();
    private IHarnessPool? _pool;
    private bool _disposed;

    public IHarnessLease Lease(string environmentId, CancellationToken cancel)
    {
        lock (_lock)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            _pool ??= create(cancel);
        }

        // This waits for a harness to start, so it must not hold the lock.
        return _pool.Lease(environmentId, cancel);
    }

    public ValueTask DisposeAsync()
    {
        lock (_lock)
        {
            _disposed = true;
        }

        return _pool?.DisposeAsync() ?? ValueTask.CompletedTask;
    }
}
