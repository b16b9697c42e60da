using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness;

/// <summary>
/// One bundle on a harness. One thread writes and finishes it, and those calls block; any thread may ask for progress or a split.
/// Once the bundle has failed or been cancelled, blocking calls throw: <see cref="Model.FailureException"/> of kind USER_CODE
/// with the harness's own words, or LOST if it died or broke the protocol; what the handler threw; or
/// <see cref="OperationCanceledException"/>. Disposing an unfinished bundle abandons it. After that the handler is not called.
/// </summary>
public interface IRemoteBundle : IDisposable
{
    /// <summary>Copies whole elements to the source port. Blocks while the harness is behind.</summary>
    void Write(ReadOnlySpan<byte> elements);

    /// <summary>Copies whole timers to the program's timer family at this index.</summary>
    void WriteTimers(int family, ReadOnlySpan<byte> timers);

    /// <summary>Ends the input, and blocks until the response and all output have been handled.</summary>
    BundleResult Finish();

    /// <summary>After a failure of the user's code: the metrics that the harness sent with it, if any.</summary>
    IReadOnlyList<MonitoringInfo> FailureMetrics { get; }

    /// <returns>The bundle's metrics so far, or null if the harness cannot say.</returns>
    Task<IReadOnlyList<MonitoringInfo>?> ProgressAsync();

    /// <summary>Asks the harness to keep only a fraction of the work that remains.</summary>
    /// <param name="allowedPoints">The indices of the elements that may be the first that it gives back. By default any may.</param>
    /// <returns>Null if it declined, or the bundle has not begun or has ended.</returns>
    Task<ProcessBundleSplitResponse?> TrySplitAsync(double fractionOfRemainder, long inputElements, IReadOnlyList<long>? allowedPoints = null);
}

/// <param name="Metrics">Whole monitoring infos, with short ids resolved.</param>
/// <param name="Finalize">Null unless the bundle asked to be finalized. Works after the bundle and its loan are disposed.</param>
public sealed record BundleResult(
    IReadOnlyList<MonitoringInfo> Metrics,
    IReadOnlyList<DelayedBundleApplication> Residuals,
    Func<CancellationToken, Task>? Finalize);

/// <summary>
/// Takes what a harness sends for one bundle, on the Fn API's threads. Data and timer calls come one at a time, in order,
/// and so do state calls, but the two kinds may overlap. A call may block briefly. If one throws, the bundle fails.
/// A state call holds up its harness's whole connection, so it must not wait for that harness, or for a thread that does.
/// </summary>
public interface IHarnessRequestHandler
{
    /// <summary>Whole elements from the program's sink at this index. The bytes are valid during the call only.</summary>
    void OnElements(int sink, ReadOnlySpan<byte> elements);

    /// <summary>Whole timers of the program's timer family at this index.</summary>
    void OnTimers(int family, ReadOnlySpan<byte> timers);

    /// <summary>Writes a page of state to <paramref name="page"/>.</summary>
    /// <returns>The token for the next page, or null after the last.</returns>
    byte[]? OnStateGet(StateKey key, ReadOnlySpan<byte> continuation, Model.ByteBuffer page);

    void OnStateAppend(StateKey key, ReadOnlySpan<byte> data);

    void OnStateClear(StateKey key);
}
