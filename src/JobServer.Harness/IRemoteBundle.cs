using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;

namespace JobServer.Harness;

/// <summary>
/// One bundle on a harness. One thread writes and finishes it, and those calls block. Any thread may ask for progress or a split.
/// Disposing an unfinished bundle abandons it. Its handler is never called after it has been disposed.
/// </summary>
/// <remarks>
/// Once the bundle has failed or been cancelled, the blocking calls throw one of these:
/// <list type="bullet">
/// <item>A <see cref="Model.FailureException"/> of kind USER_CODE, with the error that the harness reported.</item>
/// <item>A <see cref="Model.FailureException"/> of kind LOST, if the harness died or broke the protocol.</item>
/// <item>What the handler threw.</item>
/// <item>An <see cref="OperationCanceledException"/>.</item>
/// </list>
/// </remarks>
public interface IRemoteBundle : IDisposable
{
    /// <summary>Copies whole elements to the source port. Blocks while the harness is behind.</summary>
    void Write(ReadOnlySpan<byte> elements);

    /// <summary>Copies whole timers to the descriptor's timer family at this index.</summary>
    void WriteTimers(int family, ReadOnlySpan<byte> timers);

    /// <summary>Ends the input, and blocks until the response and all output have been handled.</summary>
    BundleResult Finish();

    /// <summary>The metrics that the harness sent with an error of the user's code, if any.</summary>
    IReadOnlyList<MonitoringInfo> FailureMetrics { get; }

    /// <returns>The bundle's metrics so far, or null if the harness cannot report them.</returns>
    Task<IReadOnlyList<MonitoringInfo>?> ProgressAsync();

    /// <summary>Asks the harness to keep only a fraction of the work that remains.</summary>
    /// <param name="allowedPoints">The indices of the elements that may be the first that it gives back. By default any may.</param>
    /// <returns>Null if it declined, or the bundle has not begun or has ended.</returns>
    Task<ProcessBundleSplitResponse?> TrySplitAsync(
        double fractionOfRemainder, long inputElements, IReadOnlyList<long>? allowedPoints = null);
}

/// <summary>What a bundle that has succeeded leaves, besides its output.</summary>
/// <param name="Metrics">Whole monitoring infos, with short ids resolved.</param>
/// <param name="Residuals">The work that its splittable DoFns have put off.</param>
/// <param name="Finalize">Null unless the bundle asked to be finalized. Works after the bundle and its lease are disposed.</param>
/// <param name="Abandon">
/// Null unless the bundle asked to be finalized. It says that the bundle never will be, so that its harness need not stay for it. It does
/// not block, and may be called more than once, or after <paramref name="Finalize"/>.
/// </param>
public sealed record BundleResult(
    IReadOnlyList<MonitoringInfo> Metrics,
    IReadOnlyList<DelayedBundleApplication> Residuals,
    Func<CancellationToken, Task>? Finalize,
    Action? Abandon = null);
