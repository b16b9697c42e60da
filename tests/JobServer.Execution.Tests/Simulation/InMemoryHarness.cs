using System.Threading.Channels;
using Google.Protobuf;
using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;
using JobServer.Testing.SdkHarness;
using CacheToken = JobServer.Protocol.Fn.ProcessBundleRequest.Types.CacheToken;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Connects a worker to the scripted SDK without sockets or threads. It is both the pool and its only harness. A bundle
/// runs on the worker's thread, once all its input has been written.
/// </summary>
internal sealed class InMemoryHarness : IHarnessPool, IHarnessLease
{
    public long MaxBundleBytes => long.MaxValue;

    /// <summary>Called with the descriptor of each bundle that starts.</summary>
    public Action<BundleDescriptor> BeforeBundle { get; init; } = _ => { };

    public IHarnessLease Lease(string environmentId, CancellationToken cancel) => this;

    public IRemoteBundle StartBundle(
        BundleDescriptor descriptor,
        IReadOnlyList<CacheToken> cacheTokens,
        IHarnessRequestHandler handler,
        CancellationToken cancel)
    {
        BeforeBundle(descriptor);
        return new InMemoryBundle(descriptor, handler);
    }

    public void Dispose()
    {
        // Leasing this harness takes nothing that has to be given back.
    }

    public ValueTask DisposeAsync() => ValueTask.CompletedTask;

    /// <summary>
    /// Both ends of one bundle: the worker calls it as <see cref="IRemoteBundle"/>, and the SDK as <see cref="IRunnerStreams"/>.
    /// </summary>
    private sealed class InMemoryBundle : IRemoteBundle, IRunnerStreams
    {
        private readonly Channel<Chunk> _toSdk = System.Threading.Channels.Channel.CreateUnbounded<Chunk>();
        private readonly BundleDescriptor _descriptor;
        private readonly IHarnessRequestHandler _handler;
        private readonly ScriptedBundle _bundle;

        public InMemoryBundle(BundleDescriptor descriptor, IHarnessRequestHandler handler)
        {
            _descriptor = descriptor;
            _handler = handler;
            _bundle = new ScriptedBundle("bundle", this, CancellationToken.None);
        }

        public IReadOnlyList<MonitoringInfo> FailureMetrics => [];

        public void Write(ReadOnlySpan<byte> elements) =>
            SendToSdk(new Chunk(_descriptor.SourceId, null, ByteString.CopyFrom(elements)));

        public void WriteTimers(int family, ReadOnlySpan<byte> timers)
        {
            var target = _descriptor.TimerFamilies[family];
            SendToSdk(new Chunk(target.TransformId, target.FamilyId, ByteString.CopyFrom(timers)));
        }

        public BundleResult Finish()
        {
            SendToSdk(new Chunk(_descriptor.SourceId, null, ByteString.Empty, IsLast: true));
            foreach (var family in _descriptor.TimerFamilies)
            {
                SendToSdk(new Chunk(family.TransformId, family.FamilyId, ByteString.Empty, IsLast: true));
            }

            var response = _bundle.Run(_descriptor.ProcessBundle);
            Func<CancellationToken, Task>? finalize = response.RequiresFinalization ? FinalizeAsync : null;
            return new BundleResult(response.MonitoringInfos, response.ResidualRoots, finalize);
        }

        public Task<IReadOnlyList<MonitoringInfo>?> ProgressAsync() =>
            Task.FromResult<IReadOnlyList<MonitoringInfo>?>(_bundle.Metrics.ToInfos());

        public Task<ProcessBundleSplitResponse?> TrySplitAsync(
            double fractionOfRemainder,
            long inputElements,
            IReadOnlyList<long>? allowedPoints = null)
        {
            var desired = new ProcessBundleSplitRequest.Types.DesiredSplit
            {
                FractionOfRemainder = fractionOfRemainder,
                EstimatedInputElements = inputElements,
                AllowedSplitPoints = { allowedPoints ?? [] },
            };
            var split = _bundle.Splitter.Split(_descriptor.SourceId, desired);
            return Task.FromResult(split.ChannelSplits.Count > 0 ? split : null);
        }

        public ChannelReader<Chunk> Inbox(string url, string instruction) => _toSdk.Reader;

        public void Send(string url, string instruction, Chunk chunk)
        {
            if (chunk.IsLast)
            {
                return;
            }

            if (chunk.Family is null)
            {
                _handler.OnElements(_descriptor.SinkIds.IndexOf(chunk.Transform), chunk.Bytes.Span);
                return;
            }

            var familyIndex = _descriptor.TimerFamilies.ToList().FindIndex(family => family.FamilyId == chunk.Family);
            _handler.OnTimers(familyIndex, chunk.Bytes.Span);
        }

        public StateResponse RequestState(string url, StateRequest request)
        {
            if (request.Append is not null)
            {
                _handler.OnStateAppend(request.StateKey, request.Append.Data.Span);
                return new StateResponse();
            }

            if (request.Clear is not null)
            {
                _handler.OnStateClear(request.StateKey);
                return new StateResponse();
            }

            using var page = new ByteBuffer();
            var token = _handler.OnStateGet(request.StateKey, request.Get.ContinuationToken.Span, page);
            return new StateResponse
            {
                Get = new() { Data = ByteString.CopyFrom(page.Span), ContinuationToken = ByteString.CopyFrom(token ?? []) },
            };
        }

        public void Log(LogEntry entry) => throw new NotSupportedException("No DoFn of the simulation logs.");

        public void Dispose() => _toSdk.Writer.TryComplete();

        private void SendToSdk(Chunk chunk) => _toSdk.Writer.TryWrite(chunk);

        private Task FinalizeAsync(CancellationToken cancel)
        {
            foreach (var finalize in _bundle.Finalizers)
            {
                finalize();
            }

            return Task.CompletedTask;
        }
    }
}
