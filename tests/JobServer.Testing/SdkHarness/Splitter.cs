using JobServer.Protocol.Fn;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>Follows a bundle through its input, and answers split requests: inside the running restriction if it can, else between elements.</summary>
internal sealed class Splitter
{
    private readonly Lock _lock = new();
    private readonly TaskCompletionSource _wasSplit = new();
    private long _index = -1;
    private long _stop = long.MaxValue;
    private Invocation? _running;

    public Task WasSplit => _wasSplit.Task;

    /// <returns>False if the next element has been given back to the runner.</returns>
    public bool TryStartElement()
    {
        lock (_lock)
        {
            var ours = _index + 1 < _stop;
            _index += ours ? 1 : 0;
            return ours;
        }
    }

    public void Track(Invocation? call)
    {
        lock (_lock)
        {
            _running = call;
        }
    }

    /// <summary>Refuses all later splits.</summary>
    public void Close()
    {
        lock (_lock)
        {
            _stop = _index + 1;
        }
    }

    public ProcessBundleSplitResponse Split(string sourceId, ProcessBundleSplitRequest.Types.DesiredSplit desired)
    {
        lock (_lock)
        {
            var response = new ProcessBundleSplitResponse();
            var total = Math.Clamp(desired.EstimatedInputElements, _index + 1, _stop);
            var progress = _index < 0 ? 1 : _running?.Tracker!.Progress ?? 0.5;
            var keep = (total - _index - progress) * desired.FractionOfRemainder;
            var stop = _index + Math.Max(1, (long)Math.Round(progress + keep));

            // Like Beam's SDKs, move on to the next point that the runner allows.
            stop = desired.AllowedSplitPoints.Where(point => point >= stop).DefaultIfEmpty(stop).Min();
            if (keep < 1 - progress && Allowed(_index) && Allowed(_index + 1) && _running?.Tracker!.TrySplit(keep / (1 - progress)) is { } residual)
            {
                response.PrimaryRoots.Add(SplittableSteps.Application(_running, _running.Tracker.Restriction));
                response.ResidualRoots.Add(new DelayedBundleApplication { Application = SplittableSteps.Application(_running, residual) });
                Cut(_index - 1, _index + 1);
            }
            else if (stop < _stop && Allowed(stop))
            {
                Cut(stop - 1, stop);
            }

            return response;

            void Cut(long lastPrimary, long firstResidual)
            {
                _stop = firstResidual;
                _wasSplit.TrySetResult();
                response.ChannelSplits.Add(new ProcessBundleSplitResponse.Types.ChannelSplit { TransformId = sourceId, LastPrimaryElement = lastPrimary, FirstResidualElement = firstResidual });
            }
        }

        bool Allowed(long point) => desired.AllowedSplitPoints.Count == 0 || desired.AllowedSplitPoints.Contains(point);
    }
}
