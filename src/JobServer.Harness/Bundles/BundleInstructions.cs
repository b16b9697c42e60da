using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;

namespace JobServer.Harness.Bundles;

/// <summary>
/// Sends the instructions that refer to a <see cref="RemoteBundle"/>, which are progress, split and finalize, and evens out how SDKs
/// answer them. It has no state of its own, so any thread may call it.
/// </summary>
/// <param name="bundleId">The id of the bundle's ProcessBundle instruction.</param>
/// <param name="sourceId">The transform that reads the bundle's input.</param>
internal sealed class BundleInstructions(SdkHarness harness, string bundleId, string sourceId)
{
    public bool SupportsProgressAndSplits => harness.Launcher.Sdk != Sdk.TypeScript;

    /// <returns>Null if the harness does not know the bundle. Go then answers with an error, and Java with no metrics.</returns>
    public async Task<IReadOnlyList<MonitoringInfo>?> ProgressAsync(CancellationToken cancel)
    {
        var request = new InstructionRequest { ProcessBundleProgress = new ProcessBundleProgressRequest { InstructionId = bundleId } };
        var response = await harness.Control.CallAsync(request, cancel);
        if (response is not { Error: "", ProcessBundleProgress: { } progress })
        {
            return null;
        }

        var metrics = await harness.ShortIds.ResolveAsync(progress.MonitoringInfos, progress.MonitoringData, cancel);
        return metrics.Count > 0 ? metrics : null;
    }

    /// <returns>Null if the harness gave back no work.</returns>
    public async Task<ProcessBundleSplitResponse?> SplitAsync(
        double fractionOfRemainder, long inputElements, IReadOnlyList<long> allowedPoints, CancellationToken cancel)
    {
        var response = await harness.Control.CallAsync(SplitRequest(fractionOfRemainder, inputElements, allowedPoints), cancel);
        if (response is not { Error: "", ProcessBundleSplit: { } split })
        {
            return null;
        }

        if (split.ChannelSplits.Count == 0 && split.ResidualRoots.Count == 0)
        {
            return null;
        }

        foreach (var channelSplit in split.ChannelSplits)
        {
            // Java leaves the id out.
            if (channelSplit.TransformId.Length == 0)
            {
                channelSplit.TransformId = sourceId;
            }
        }

        return split;
    }

    /// <summary>Asks the harness to stop after its current element, and does not wait for the answer.</summary>
    public void SplitOffAllWork()
    {
        var request = SplitRequest(fractionOfRemainder: 0, inputElements: 0, allowedPoints: []);
        harness.Control.Send(harness.Job.Registry.NextInstructionNumber(), request);
    }

    /// <param name="releaseHold">Runs once the harness has answered, or cannot.</param>
    public Func<CancellationToken, Task> CreateFinalizer(Action releaseHold) => cancel => FinalizeAsync(releaseHold, cancel);

    private async Task FinalizeAsync(Action releaseHold, CancellationToken cancel)
    {
        try
        {
            var request = new InstructionRequest { FinalizeBundle = new FinalizeBundleRequest { InstructionId = bundleId } };
            var response = await harness.Control.CallAsync(request, cancel);
            if (response.Error.Length > 0)
            {
                throw new FailureException(Failure.Types.Kind.UserCode, harness.Redact(response.Error));
            }
        }
        finally
        {
            releaseHold();
        }
    }

    private InstructionRequest SplitRequest(double fractionOfRemainder, long inputElements, IReadOnlyList<long> allowedPoints)
    {
        var split = new ProcessBundleSplitRequest { InstructionId = bundleId };
        split.DesiredSplits[sourceId] = new ProcessBundleSplitRequest.Types.DesiredSplit
        {
            FractionOfRemainder = fractionOfRemainder,
            EstimatedInputElements = inputElements,
            AllowedSplitPoints = { allowedPoints },
        };
        return new InstructionRequest { ProcessBundleSplit = split };
    }
}
