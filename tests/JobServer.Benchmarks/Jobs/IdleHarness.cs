using System.Collections.Concurrent;
using Google.Protobuf;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Fn;

namespace JobServer.Benchmarks.Jobs;

/// <summary>
/// A harness that does no work. It only counts a bundle's input, and gives each of its sinks records that were encoded beforehand.
/// </summary>
internal sealed class IdleHarness : IDisposable
{
    private readonly List<byte[]> _records;
    private readonly Action<int> _countInput;
    private readonly GrpcChannel _channel;
    private readonly Metadata _headers;
    private readonly BeamFnControl.BeamFnControlClient _controlClient;
    private readonly AsyncDuplexStreamingCall<InstructionResponse, InstructionRequest> _control;
    private readonly AsyncDuplexStreamingCall<Elements, Elements> _data;
    private readonly SemaphoreSlim _controlWriter = new(1);
    private readonly ConcurrentDictionary<string, TaskCompletionSource> _inputEnds = new();

    public IdleHarness(StartWorkerRequest request, List<byte[]> records, Action<int> countInput)
    {
        _records = records;
        _countInput = countInput;
        _channel = GrpcHost.Dial(request.ControlEndpoint.Url);
        _headers = new Metadata { { "worker_id", request.WorkerId } };
        _controlClient = new BeamFnControl.BeamFnControlClient(_channel);
        _control = _controlClient.Control(_headers);
        _data = new BeamFnData.BeamFnDataClient(_channel).Data(_headers);
    }

    /// <summary>A data message, which is a terminator if it has no bytes.</summary>
    public static Elements DataMessage(string instructionId, string transformId, byte[] bytes)
    {
        var data = new Elements.Types.Data
        {
            InstructionId = instructionId,
            TransformId = transformId,
            Data_ = UnsafeByteOperations.UnsafeWrap(bytes),
            IsLast = bytes.Length == 0,
        };
        return new Elements { Data = { data } };
    }

    /// <summary>Answers instructions until the runner ends the control stream.</summary>
    public async Task RunAsync()
    {
        _ = Task.Run(ReadInputAsync);
        await foreach (var instruction in _control.ResponseStream.ReadAllAsync())
        {
            _ = AnswerAsync(instruction);
        }
    }

    public void Dispose()
    {
        _controlWriter.Dispose();
        _data.Dispose();
        _control.Dispose();
        _channel.Dispose();
    }

    private TaskCompletionSource InputEndOf(string instructionId) =>
        _inputEnds.GetOrAdd(instructionId, _ => new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously));

    private async Task ReadInputAsync()
    {
        await foreach (var message in _data.ResponseStream.ReadAllAsync())
        {
            foreach (var entry in message.Data)
            {
                _countInput(entry.Data_.Length);
                if (entry.IsLast)
                {
                    InputEndOf(entry.InstructionId).SetResult();
                }
            }
        }
    }

    private async Task AnswerAsync(InstructionRequest instruction)
    {
        var response = new InstructionResponse { InstructionId = instruction.InstructionId };
        if (instruction.ProcessBundle is { } bundle)
        {
            await ProcessBundleAsync(instruction.InstructionId, bundle);
            response.ProcessBundle = new ProcessBundleResponse();
        }
        else
        {
            response.Error = "Only bundles are served.";
        }

        await _controlWriter.WaitAsync();
        await _control.RequestStream.WriteAsync(response);
        _controlWriter.Release();
    }

    private async Task ProcessBundleAsync(string instructionId, ProcessBundleRequest bundle)
    {
        var request = new GetProcessBundleDescriptorRequest { ProcessBundleDescriptorId = bundle.ProcessBundleDescriptorId };
        var descriptor = await _controlClient.GetProcessBundleDescriptorAsync(request, _headers);
        if (bundle.Elements is null)
        {
            await InputEndOf(instructionId).Task;
        }

        var sinks = descriptor.Transforms.Where(transform => transform.Value.Spec.Urn == "beam:runner:sink:v1");
        foreach (var sink in sinks)
        {
            foreach (var chunk in _records)
            {
                await _data.RequestStream.WriteAsync(DataMessage(instructionId, sink.Key, chunk));
            }

            await _data.RequestStream.WriteAsync(DataMessage(instructionId, sink.Key, []));
        }
    }
}
