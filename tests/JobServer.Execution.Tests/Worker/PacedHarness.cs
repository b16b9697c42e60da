using JobServer.Harness;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;
using Microsoft.Extensions.Time.Testing;
using CacheToken = JobServer.Protocol.Fn.ProcessBundleRequest.Types.CacheToken;

namespace JobServer.Execution.Tests.Worker;

/// <summary>
/// A harness for <see cref="Shapes.Pairs"/> whose only work is to move a fake clock, which fires the worker's timers. It takes its input
/// at once, and processes it on the task's thread when the bundle is finished.
/// </summary>
internal sealed class PacedHarness(FakeTimeProvider time) : IHarnessPool, IHarnessLease
{
    /// <summary>How many milliseconds an element takes, by its value.</summary>
    public Func<long, int> MillisFor { get; set; } = _ => 0;

    /// <summary>How many milliseconds each bundle takes before its first element.</summary>
    public int StartMillis { get; set; }

    /// <summary>What each bundle processed.</summary>
    public List<List<(long Key, long Value)>> Bundles { get; } = [];

    public long MaxBundleBytes => long.MaxValue;

    public IHarnessLease Lease(string environmentId, CancellationToken cancel) => this;

    public IRemoteBundle StartBundle(
        BundleDescriptor descriptor, IReadOnlyList<CacheToken> cacheTokens, IHarnessRequestHandler handler, CancellationToken cancel) =>
        new PacedBundle(this, time);

    public void Dispose()
    {
        // Leasing this harness takes nothing that has to be given back.
    }

    public ValueTask DisposeAsync() => ValueTask.CompletedTask;

    private sealed class PacedBundle(PacedHarness harness, FakeTimeProvider time) : IRemoteBundle
    {
        private readonly ElementCoder _coder = new(Shapes.Pairs);
        private readonly List<(long Key, long Value)> _input = [];
        private int _started;

        public IReadOnlyList<MonitoringInfo> FailureMetrics => [];

        public void Write(ReadOnlySpan<byte> elements)
        {
            foreach (var element in _coder.In(elements))
            {
                _input.Add((Shapes.Varints(element.Key)[0], Shapes.Varints(element.Value)[0]));
            }
        }

        public void WriteTimers(int family, ReadOnlySpan<byte> timers) => throw new NotSupportedException();

        public BundleResult Finish()
        {
            time.Advance(TimeSpan.FromMilliseconds(harness.StartMillis));
            while (_started < _input.Count)
            {
                var millis = harness.MillisFor(_input[_started].Value);
                _started++;
                time.Advance(TimeSpan.FromMilliseconds(millis));
            }

            harness.Bundles.Add(_input);
            return new BundleResult([], [], Finalize: null);
        }

        public Task<IReadOnlyList<MonitoringInfo>?> ProgressAsync() => Task.FromResult<IReadOnlyList<MonitoringInfo>?>(null);

        public Task<ProcessBundleSplitResponse?> TrySplitAsync(
            double fractionOfRemainder, long inputElements, IReadOnlyList<long>? allowedPoints = null)
        {
            var first = (int)(allowedPoints?.FirstOrDefault(point => point >= _started, _input.Count) ?? _started);
            if (first >= _input.Count)
            {
                return Task.FromResult<ProcessBundleSplitResponse?>(null);
            }

            _input.RemoveRange(first, _input.Count - first);
            var cut = new ProcessBundleSplitResponse.Types.ChannelSplit { FirstResidualElement = first };
            return Task.FromResult<ProcessBundleSplitResponse?>(new() { ChannelSplits = { cut } });
        }

        public void Dispose()
        {
            // It holds nothing.
        }
    }
}
