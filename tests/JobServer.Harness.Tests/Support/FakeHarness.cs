using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests.Support;

/// <summary>A harness that does only what its test says, message by message. Each stream opens when first used.</summary>
internal sealed class FakeHarness(StartWorkerRequest start, string address) : IDisposable
{
    private readonly GrpcChannel _channel = GrpcChannel.ForAddress($"http://{address}", new GrpcChannelOptions
    {
        MaxReceiveMessageSize = 4 << 20,
        HttpHandler = new SocketsHttpHandler { UseProxy = false },
        DisposeHttpClient = true,
    });

    private DuplexCall<InstructionResponse, InstructionRequest>? _control;
    private DuplexCall<Elements, Elements>? _data;
    private DuplexCall<StateRequest, StateResponse>? _state;

    /// <summary>The request with which the runner asked the pool for this harness.</summary>
    public StartWorkerRequest Start => start;

    public string Address => address;

    public Metadata Headers => HeadersWith(start.WorkerId);

    public ArtifactRetrievalService.ArtifactRetrievalServiceClient Artifacts => new(_channel);

    public DuplexCall<InstructionResponse, InstructionRequest> Control => _control ??= new(ControlClient.Control(Headers));

    public DuplexCall<Elements, Elements> Data => _data ??= new(new BeamFnData.BeamFnDataClient(_channel).Data(Headers));

    public DuplexCall<StateRequest, StateResponse> State => _state ??= OpenState(start.WorkerId);

    private BeamFnControl.BeamFnControlClient ControlClient => new(_channel);

    /// <param name="workerId">Null sends no such header.</param>
    public DuplexCall<StateRequest, StateResponse> OpenState(string? workerId) =>
        new(new BeamFnState.BeamFnStateClient(_channel).State(HeadersWith(workerId)));

    public DuplexCall<LogEntry.Types.List, LogControl> OpenLog() => new(new BeamFnLogging.BeamFnLoggingClient(_channel).Logging(Headers));

    public DuplexCall<WorkerStatusResponse, WorkerStatusRequest> OpenWorkerStatus() =>
        new(new BeamFnWorkerStatus.BeamFnWorkerStatusClient(_channel).WorkerStatus(Headers));

    public async Task<ProvisionInfo> ProvisionAsync()
    {
        var response = await new ProvisionService.ProvisionServiceClient(_channel).GetProvisionInfoAsync(new(), Headers);
        return response.Info;
    }

    public async Task<ProcessBundleDescriptor> GetDescriptorAsync(string id, bool sendWorkerId = true)
    {
        var headers = sendWorkerId ? Headers : [];
        return await ControlClient.GetProcessBundleDescriptorAsync(new() { ProcessBundleDescriptorId = id }, headers);
    }

    public async Task<byte[]> DownloadAsync(ArtifactInformation artifact)
    {
        using var call = Artifacts.GetArtifact(new() { Artifact = artifact }, Headers);
        var chunks = await call.ResponseStream.ReadAllAsync().ToListAsync();
        return [.. chunks.SelectMany(chunk => chunk.Data)];
    }

    public Task SendOutputAsync(string id, string text, bool isLast = false, string sink = "out")
    {
        var data = new Elements.Types.Data { InstructionId = id, TransformId = sink, Data_ = Text(text), IsLast = isLast };
        return Data.SendAsync(new Elements { Data = { data } });
    }

    public Task SendTimersAsync(string id, string transform, string family, string text, bool isLast)
    {
        var timers = new Elements.Types.Timers
        {
            InstructionId = id,
            TransformId = transform,
            TimerFamilyId = family,
            Timers_ = Text(text),
            IsLast = isLast,
        };
        return Data.SendAsync(new Elements { Timers = { timers } });
    }

    public async Task<string> NextInstructionIdAsync()
    {
        var instruction = await Control.NextAsync();
        return instruction.InstructionId;
    }

    /// <summary>Waits for the next instruction, whatever it is, and sends this response to it.</summary>
    public async Task AnswerNextAsync(InstructionResponse response)
    {
        response.InstructionId = await NextInstructionIdAsync();
        await Control.SendAsync(response);
    }

    /// <summary>Reports that a bundle has succeeded.</summary>
    public Task RespondAsync(string id, ProcessBundleResponse? response = null) =>
        Control.SendAsync(new() { InstructionId = id, ProcessBundle = response ?? new() });

    /// <returns>The messages up to the one with the source's terminator.</returns>
    public async Task<List<Elements>> ReadInputAsync()
    {
        var messages = new List<Elements>();
        do
        {
            messages.Add(await Data.NextAsync());
        }
        while (!messages[^1].Data.Any(data => data.IsLast));
        return messages;
    }

    /// <summary>Finishes a bundle from both sides, with no more output.</summary>
    public async Task<BundleResult> CompleteAsync(IRemoteBundle bundle, string id, ProcessBundleResponse? response = null)
    {
        var finish = RunBlocking(bundle.Finish);
        await ReadInputAsync();
        await SendOutputAsync(id, "", isLast: true);
        await RespondAsync(id, response);
        return await finish;
    }

    /// <summary>Drops the connection, as dying does.</summary>
    public void Dispose() => _channel.Dispose();

    private static Metadata HeadersWith(string? workerId) => workerId is null ? [] : new Metadata { { "worker_id", workerId } };
}
