using JobServer.Harness;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>
/// A bundle that the harness is running, from its start until its results are in the attempt's report. It owns the remote
/// bundle, the copy of its input and its monitor. Only the task's thread calls it, through <see cref="ElementBundler"/>.
/// </summary>
internal sealed class OpenBundle(
    IRemoteBundle remote,
    RetainedInput input,
    ProgressMonitor monitor,
    AttemptReporter reporter,
    CancellationToken cancel) : IDisposable
{
    public IRemoteBundle Remote => remote;

    /// <summary>Every element that is written to <see cref="Remote"/> must be added to this first.</summary>
    public RetainedInput Input => input;

    /// <inheritdoc cref="WorkSplitter.NeedsShorterBundles"/>
    public bool NeedsShorterBundles => monitor.NeedsShorterBundles;

    /// <summary>Ends the input, and waits for the harness to finish. The bundle can be split during that wait, and not before.</summary>
    public void Finish()
    {
        input.MarkComplete();
        var result = remote.Finish();

        // A split may have succeeded although its response is not here yet. Its residuals would be lost without this wait.
        monitor.StopAndWait(cancel);
        reporter.AddMetrics(result.Metrics);
        reporter.AddResiduals(result.Residuals.Select(input.ToResidual));
        if (BundleFinalizer.Of(result) is { } finalizer)
        {
            reporter.AddFinalizer(finalizer);
        }
    }

    /// <summary>Abandons the bundle, unless it has finished.</summary>
    public void Dispose()
    {
        monitor.Dispose();
        reporter.AddMetrics(remote.FailureMetrics);
        remote.Dispose();
        input.Dispose();
    }
}
