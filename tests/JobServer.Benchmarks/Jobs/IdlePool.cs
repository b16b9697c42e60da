using System.Collections.Concurrent;
using Google.Protobuf;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Fn;

namespace JobServer.Benchmarks.Jobs;

/// <summary>A harness that does no work: a bundle with a sink gives it records that were encoded beforehand, and any input is only counted.</summary>
internal sealed class IdlePool(List<byte[]> records) : BeamFnExternalWorkerPool.BeamFnExternalWorkerPoolBase
{
    private long _received;

    public long BytesReceived => Interlocked.Read(ref _received);

    public static GrpcChannel Dial(string address) => GrpcChannel.ForAddress($"http://{address}", new GrpcChannelOptions
    {
        MaxReceiveMessageSize = null,
        HttpHandler = new SocketsHttpHandler { InitialHttp2StreamWindowSize = 8 << 20, UseProxy = false },
    });

    public static Elements Message(string instruction, string transform, byte[] data) => new()
    {
        Data = { new Elements.Types.Data { InstructionId = instruction, TransformId = transform, Data_ = UnsafeByteOperations.UnsafeWrap(data), IsLast = data.Length == 0 } },
    };

    public override Task<StartWorkerResponse> StartWorker(StartWorkerRequest request, ServerCallContext context)
    {
        _ = Task.Run(() => ServeAsync(request));
        return Task.FromResult(new StartWorkerResponse());
    }

    public override Task<StopWorkerResponse> StopWorker(StopWorkerRequest request, ServerCallContext context) => Task.FromResult(new StopWorkerResponse());

    private async Task ServeAsync(StartWorkerRequest request)
    {
        using var channel = Dial(request.ControlEndpoint.Url);
        var headers = new Metadata { { "worker_id", request.WorkerId } };
        var client = new BeamFnControl.BeamFnControlClient(channel);
        using var control = client.Control(headers);
        using var data = new BeamFnData.BeamFnDataClient(channel).Data(headers);
        using var answering = new SemaphoreSlim(1);
        var inputs = new ConcurrentDictionary<string, TaskCompletionSource>();
        _ = Task.Run(async () =>
        {
            await foreach (var message in data.ResponseStream.ReadAllAsync())
            {
                Interlocked.Add(ref _received, message.Data.Sum(entry => entry.Data_.Length));
                message.Data.Where(entry => entry.IsLast).ToList().ForEach(entry => Input(entry.InstructionId).SetResult());
            }
        });
        await foreach (var instruction in control.ResponseStream.ReadAllAsync())
        {
            _ = AnswerAsync(instruction);
        }

        TaskCompletionSource Input(string id) => inputs.GetOrAdd(id, _ => new(TaskCreationOptions.RunContinuationsAsynchronously));

        async Task AnswerAsync(InstructionRequest instruction)
        {
            var response = new InstructionResponse { InstructionId = instruction.InstructionId, Error = "Only bundles are served." };
            if (instruction.ProcessBundle is { } bundle)
            {
                var descriptor = await client.GetProcessBundleDescriptorAsync(new() { ProcessBundleDescriptorId = bundle.ProcessBundleDescriptorId }, headers);
                await (bundle.Elements is null ? Input(instruction.InstructionId).Task : Task.CompletedTask);
                foreach (var sink in descriptor.Transforms.Where(transform => transform.Value.Spec.Urn == "beam:runner:sink:v1"))
                {
                    foreach (var chunk in records.Append([]))
                    {
                        await data.RequestStream.WriteAsync(Message(instruction.InstructionId, sink.Key, chunk));
                    }
                }

                (response.Error, response.ProcessBundle) = ("", new());
            }

            await answering.WaitAsync();
            await control.RequestStream.WriteAsync(response);
            answering.Release();
        }
    }
}
