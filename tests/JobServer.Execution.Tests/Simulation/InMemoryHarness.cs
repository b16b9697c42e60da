using System.Threading.Channels;
using Google.Protobuf;
using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.SdkHarness;
using CacheToken = JobServer.Protocol.Fn.ProcessBundleRequest.Types.CacheToken;
using ScriptedBundle = JobServer.Testing.SdkHarness.Bundle;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// The scripted SDK without sockets or threads. A bundle runs on the worker's thread, once all its input has been written.
/// </summary>
internal sealed class InMemoryHarness : IHarnessPool, IHarness
{
    public long MaxBundleBytes => long.MaxValue;

    public IHarness Lease(string environmentId, CancellationToken cancel) => this;

    public IRemoteBundle StartBundle(
        BundleDescriptor program,
        IReadOnlyList<CacheToken> cacheTokens,
        IHarnessRequestHandler handler,
        CancellationToken cancel) =>
        new InMemoryBundle(program, handler);

    public void Dispose()
    {
        // A loan holds nothing.
    }

    public ValueTask DisposeAsync() => ValueTask.CompletedTask;

    private sealed class InMemoryBundle : IRemoteBundle, IRunnerStreams
    {
        private readonly Channel<Chunk> _inbox = System.Threading.Channels.Channel.CreateUnbounded<Chunk>();
        private readonly BundleDescriptor _program;
        private readonly IHarnessRequestHandler _handler;
        private readonly ScriptedBundle _bundle;

        public InMemoryBundle(BundleDescriptor program, IHarnessRequestHandler handler)
        {
            _program = program;
            _handler = handler;
            _bundle = new ScriptedBundle("bundle", this, CancellationToken.None);
        }

        public IReadOnlyList<MonitoringInfo> FailureMetrics => [];

        public void Write(ReadOnlySpan<byte> elements) => Post(new Chunk(_program.SourceId, null, ByteString.CopyFrom(elements)));

        public void WriteTimers(int family, ReadOnlySpan<byte> timers)
        {
            var target = _program.TimerFamilies[family];
            Post(new Chunk(target.TransformId, target.FamilyId, ByteString.CopyFrom(timers)));
        }

        public BundleResult Finish()
        {
            Post(new Chunk(_program.SourceId, null, ByteString.Empty, IsLast: true));
            foreach (var family in _program.TimerFamilies)
            {
                Post(new Chunk(family.TransformId, family.FamilyId, ByteString.Empty, IsLast: true));
            }

            var response = _bundle.Run(_program.ProcessBundle);
            return new BundleResult(response.MonitoringInfos, response.ResidualRoots, response.RequiresFinalization ? FinalizeAsync : null);
        }

        public Task<IReadOnlyList<MonitoringInfo>?> ProgressAsync() =>
            Task.FromResult<IReadOnlyList<MonitoringInfo>?>(_bundle.Metrics.ToInfos());

        public Task<ProcessBundleSplitResponse?> TrySplitAsync(
            double fractionOfRemainder, long inputElements, IReadOnlyList<long>? allowedPoints = null)
        {
            var desired = new ProcessBundleSplitRequest.Types.DesiredSplit
            {
                FractionOfRemainder = fractionOfRemainder,
                EstimatedInputElements = inputElements,
                AllowedSplitPoints = { allowedPoints ?? [] },
            };
            var split = _bundle.Splitter.Split(_program.SourceId, desired);
            return Task.FromResult(split.ChannelSplits.Count > 0 ? split : null);
        }

        public ChannelReader<Chunk> Inbox(string url, string instruction) => _inbox.Reader;

        public void Send(string url, string instruction, Chunk chunk)
        {
            if (chunk.IsLast)
            {
                return;
            }

            if (chunk.Family is null)
            {
                _handler.OnElements(_program.SinkIds.IndexOf(chunk.Transform), chunk.Bytes.Span);
                return;
            }

            var family = _program.TimerFamilies.ToList().FindIndex(family => family.FamilyId == chunk.Family);
            _handler.OnTimers(family, chunk.Bytes.Span);
        }

        public StateResponse Ask(string url, StateRequest request)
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

        public void Dispose() => _inbox.Writer.TryComplete();

        private void Post(Chunk chunk) => _inbox.Writer.TryWrite(chunk);

        private Task FinalizeAsync(CancellationToken cancel)
        {
            _bundle.Finalizers.ForEach(finalize => finalize());
            return Task.CompletedTask;
        }
    }
}
