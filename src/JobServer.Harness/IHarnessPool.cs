using JobServer.Protocol;
using JobServer.Protocol.Fn;

namespace JobServer.Harness;

/// <summary>
/// The harnesses of one job in one worker, which that job's tasks lease from any thread. Disposing it stops them, and leaves no process,
/// container or file.
/// </summary>
public interface IHarnessPool : IAsyncDisposable
{
    /// <summary>Leases a live harness, starting one if need be. Blocks until it has connected.</summary>
    /// <exception cref="Model.FailureException">
    /// None is alive, and a new one cannot start or did not connect in time. The failure is LOST if a harness of this environment has
    /// ever connected, to any worker of the job, and otherwise FATAL.
    /// </exception>
    IHarnessLease Lease(string environmentId, CancellationToken cancel);
}

/// <summary>A task's lease of a harness, which may run other tasks' bundles at the same time. Disposing it ends the lease.</summary>
public interface IHarnessLease : IDisposable
{
    /// <summary>A bundle should end once it has been given this much input. Only the TypeScript SDK has a limit.</summary>
    long MaxBundleBytes { get; }

    /// <summary>False once the harness has died or been stopped. Every later bundle of this lease would fail, so take a new one.</summary>
    bool IsAlive => true;

    /// <summary>Starts a bundle. Several may be open on one lease.</summary>
    /// <param name="cacheTokens">Name the state and side inputs that the harness may serve from its cache.</param>
    IRemoteBundle StartBundle(
        BundleDescriptor descriptor,
        IReadOnlyList<ProcessBundleRequest.Types.CacheToken> cacheTokens,
        IHarnessRequestHandler handler,
        CancellationToken cancel);
}
