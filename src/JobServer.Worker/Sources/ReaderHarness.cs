using JobServer.Harness;
using JobServer.Protocol;
using CacheToken = JobServer.Protocol.Fn.ProcessBundleRequest.Types.CacheToken;

namespace JobServer.Worker.Sources;

/// <summary>
/// Sends all the bundles of one restriction to the place where its connection is open. Any thread may call it.
/// </summary>
/// <remarks>
/// Some sources keep their connections in the process, so the lease of the harness is kept from bundle to bundle. Others keep
/// them in the DoFn. SDKs cache DoFn instances by the id of the bundle descriptor, so the restriction has an id of its own.
/// </remarks>
internal sealed class ReaderHarness(IHarnessPool pool, BundleDescriptor descriptor) : IDisposable
{
    private readonly Lock _lock = new();
    private IHarnessLease? _lease;
    private bool _disposed;

    /// <summary>Blocks if a harness has to be started.</summary>
    public IRemoteBundle StartBundle(IReadOnlyList<CacheToken> cacheTokens, IHarnessRequestHandler handler, CancellationToken cancel) =>
        Lease(cancel).StartBundle(descriptor, cacheTokens, handler, cancel);

    /// <summary>Leases a harness, unless the last one is still alive. It blocks if one has to be started.</summary>
    public IHarnessLease Lease(CancellationToken cancel)
    {
        lock (_lock)
        {
            if (_lease is { IsAlive: true })
            {
                return _lease;
            }
        }

        var fresh = pool.Lease(descriptor.EnvironmentId, cancel);
        lock (_lock)
        {
            if (_disposed)
            {
                fresh.Dispose();
                throw new OperationCanceledException("The restriction is no longer read here.");
            }

            _lease?.Dispose();
            _lease = fresh;
            return fresh;
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _disposed = true;
            _lease?.Dispose();
            _lease = null;
        }
    }
}
