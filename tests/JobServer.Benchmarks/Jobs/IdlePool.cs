using Grpc.Core;
using JobServer.Protocol.Fn;

namespace JobServer.Benchmarks.Jobs;

/// <summary>An external worker pool whose workers are <see cref="IdleHarness"/>es.</summary>
internal sealed class IdlePool(List<byte[]> records) : BeamFnExternalWorkerPool.BeamFnExternalWorkerPoolBase
{
    private long _bytesReceived;

    /// <summary>The input that all its harnesses have been sent.</summary>
    public long BytesReceived => Interlocked.Read(ref _bytesReceived);

    public override Task<StartWorkerResponse> StartWorker(StartWorkerRequest request, ServerCallContext context)
    {
        _ = Task.Run(async () =>
        {
            using var harness = new IdleHarness(request, records, bytes => Interlocked.Add(ref _bytesReceived, bytes));
            await harness.RunAsync();
        });
        return Task.FromResult(new StartWorkerResponse());
    }

    public override Task<StopWorkerResponse> StopWorker(StopWorkerRequest request, ServerCallContext context) =>
        Task.FromResult(new StopWorkerResponse());
}
