using JobServer.Protocol;

namespace JobServer.Harness;

/// <summary>The harnesses of one job in one worker. Disposing it stops them, and leaves no process, container or file.</summary>
public interface IHarnessPool : IAsyncDisposable
{
    /// <summary>Lends a live harness, starting one if need be. Blocks until it has connected.</summary>
    /// <exception cref="Model.FailureException">FATAL: it cannot start, or did not connect in time.</exception>
    IHarness Lease(string environmentId, CancellationToken cancel);
}

/// <summary>A loan of a harness, which may run other bundles at the same time. Disposing it ends the loan.</summary>
public interface IHarness : IDisposable
{
    /// <summary>A bundle should end once it has been given this much input. Unlimited, except for the TypeScript SDK.</summary>
    long MaxBundleBytes { get; }

    /// <summary>Starts a bundle. Several may be open on one loan.</summary>
    IRemoteBundle StartBundle(
        BundleDescriptor program,
        IReadOnlyList<Protocol.Fn.ProcessBundleRequest.Types.CacheToken> cacheTokens,
        IHarnessRequestHandler handler,
        CancellationToken cancel);
}

/// <summary>Where a worker finds a job's staged artifacts.</summary>
public interface IArtifactSource
{
    /// <returns>The local file with this content, or null if the job has no such artifact.</returns>
    string? Find(string sha256);
}
