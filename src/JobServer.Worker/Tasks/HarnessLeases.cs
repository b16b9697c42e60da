using JobServer.Harness;
using JobServer.Protocol;
using CacheToken = JobServer.Protocol.Fn.ProcessBundleRequest.Types.CacheToken;

namespace JobServer.Worker.Tasks;

/// <summary>
/// An attempt's harnesses: one for each environment, leased when first needed and kept until the attempt ends.
/// Only the task's thread calls it.
/// </summary>
internal sealed class HarnessLeases(IHarnessPool pool, CancellationToken cancel) : IDisposable
{
    private readonly Dictionary<string, IHarnessLease> _byEnvironment = [];

    public IRemoteBundle StartBundle(
        BundleDescriptor descriptor,
        IReadOnlyList<CacheToken> cacheTokens,
        IHarnessRequestHandler handler) =>
        HarnessFor(descriptor).StartBundle(descriptor, cacheTokens, handler, cancel);

    /// <inheritdoc cref="IHarnessLease.MaxBundleBytes"/>
    public long MaxBundleBytes(BundleDescriptor descriptor) => HarnessFor(descriptor).MaxBundleBytes;

    public void Dispose()
    {
        foreach (var harness in _byEnvironment.Values)
        {
            harness.Dispose();
        }
    }

    private IHarnessLease HarnessFor(BundleDescriptor descriptor)
    {
        if (!_byEnvironment.TryGetValue(descriptor.EnvironmentId, out var harness))
        {
            harness = pool.Lease(descriptor.EnvironmentId, cancel);
            _byEnvironment[descriptor.EnvironmentId] = harness;
        }

        return harness;
    }
}
