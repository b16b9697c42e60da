using JobServer.Protocol.Fn;
using DesiredSplit = JobServer.Protocol.Fn.ProcessBundleSplitRequest.Types.DesiredSplit;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// Follows a bundle through its input, and answers the runner's split requests, which come on other threads. It splits inside the
/// running restriction if it can, and otherwise between elements. See ProcessBundleSplitRequest in
/// https://github.com/apache/beam/blob/master/model/fn-execution/src/main/proto/org/apache/beam/model/fn_execution/v1/beam_fn_api.proto
/// </summary>
internal sealed class Splitter
{
    /// <summary>An element that has no restriction tracker is taken to be half done.</summary>
    private const double AssumedProgress = 0.5;

    private readonly Lock _lock = new();
    private readonly TaskCompletionSource _wasSplit = new();

    /// <summary>The index of the element that is being processed, or -1 before the first.</summary>
    private long _index = -1;

    /// <summary>The index of the first element that this bundle must not process.</summary>
    private long _stopIndex = long.MaxValue;
    private Invocation? _runningCall;

    /// <summary>Completes at the first successful split.</summary>
    public Task WasSplit => _wasSplit.Task;

    /// <summary>The fraction of the running restriction that has been claimed, or null if no splittable DoFn is running.</summary>
    public double? ClaimedFraction
    {
        get
        {
            lock (_lock)
            {
                return _runningCall?.Tracker!.Progress;
            }
        }
    }

    /// <returns>False if the next element has been given back to the runner.</returns>
    public bool TryStartElement()
    {
        lock (_lock)
        {
            if (_index + 1 >= _stopIndex)
            {
                return false;
            }

            _index++;
            return true;
        }
    }

    /// <summary>Says which call of a splittable DoFn is running, or with null that none is.</summary>
    public void SetRunningCall(Invocation? call)
    {
        lock (_lock)
        {
            _runningCall = call;
        }
    }

    /// <summary>Refuses all later splits.</summary>
    public void Close()
    {
        lock (_lock)
        {
            _stopIndex = _index + 1;
        }
    }

    /// <returns>An empty response if there is nowhere to split.</returns>
    public ProcessBundleSplitResponse Split(string sourceId, DesiredSplit desired)
    {
        lock (_lock)
        {
            // Work is measured in elements, of which the current one is partly done.
            var total = Math.Clamp(desired.EstimatedInputElements, _index + 1, _stopIndex);
            var progress = CurrentProgress();
            var workToKeep = (total - _index - progress) * desired.FractionOfRemainder;
            var restOfCurrent = 1 - progress;

            var response = new ProcessBundleSplitResponse();
            var maySplitCurrent = workToKeep < restOfCurrent && IsAllowed(desired, _index) && IsAllowed(desired, _index + 1);
            if (maySplitCurrent && TrySplitRestriction(workToKeep / restOfCurrent, response))
            {
                // The current element is in neither part of the channel. The roots stand for it.
                SplitChannel(sourceId, lastPrimary: _index - 1, firstResidual: _index + 1, response);
                return response;
            }

            // Like Beam's SDKs, move on to the next point that the runner allows.
            var nearest = _index + Math.Max(1, (long)Math.Round(progress + workToKeep));
            var stopIndex = desired.AllowedSplitPoints.Where(point => point >= nearest).DefaultIfEmpty(nearest).Min();
            if (stopIndex < _stopIndex && IsAllowed(desired, stopIndex))
            {
                SplitChannel(sourceId, lastPrimary: stopIndex - 1, firstResidual: stopIndex, response);
            }

            return response;
        }
    }

    private static bool IsAllowed(DesiredSplit desired, long point) =>
        desired.AllowedSplitPoints.Count == 0 || desired.AllowedSplitPoints.Contains(point);

    /// <summary>How much of the current element is done. Before the first element, nothing of it is left to do.</summary>
    private double CurrentProgress()
    {
        if (_index < 0)
        {
            return 1;
        }

        return _runningCall is null ? AssumedProgress : _runningCall.Tracker!.Progress;
    }

    private bool TrySplitRestriction(double fractionToKeep, ProcessBundleSplitResponse response)
    {
        if (_runningCall is not { Tracker: { } tracker } call)
        {
            return false;
        }

        var residual = tracker.TrySplit(fractionToKeep);
        if (residual is null)
        {
            return false;
        }

        response.PrimaryRoots.Add(SplittableTransforms.Describe(call, tracker.Restriction));
        response.ResidualRoots.Add(new DelayedBundleApplication { Application = SplittableTransforms.Describe(call, residual) });
        return true;
    }

    private void SplitChannel(string sourceId, long lastPrimary, long firstResidual, ProcessBundleSplitResponse response)
    {
        _stopIndex = firstResidual;
        _wasSplit.TrySetResult();
        response.ChannelSplits.Add(new ProcessBundleSplitResponse.Types.ChannelSplit
        {
            TransformId = sourceId,
            LastPrimaryElement = lastPrimary,
            FirstResidualElement = firstResidual,
        });
    }
}
