using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests.Support;

/// <summary>A harness that does only what its test says, message by message. Each stream opens when first used.</summary>
internal sealed class FakeHarness(StartWorkerRequest start, string address) : IDisposable
{
    private readonly GrpcChannel _channel = GrpcChannel.ForAddress(
        $"http://{address}", new() { MaxReceiveMessageSize = 4 << 20, HttpHandler = new SocketsHttpHandler { UseProxy = false }, DisposeHttpClient = true });

    private Duplex<InstructionResponse, InstructionRequest>? _control;
    private Duplex<Elements, Elements>? _data;
    private Duplex<StateRequest, StateResponse>? _state;

    public StartWorkerRequest Start => start;

    public string Address => address;

    public Metadata Headers => new() { { "worker_id", start.WorkerId } };

    public BeamFnControl.BeamFnControlClient ControlClient => new(_channel);

    public ArtifactRetrievalService.ArtifactRetrievalServiceClient Artifacts => new(_channel);

    public Duplex<InstructionResponse, InstructionRequest> Control => _control ??= new(ControlClient.Control(Headers));

    public Duplex<Elements, Elements> Data => _data ??= new(new BeamFnData.BeamFnDataClient(_channel).Data(Headers));

    public Duplex<StateRequest, StateResponse> State => _state ??= new(new BeamFnState.BeamFnStateClient(_channel).State(Headers));

    /// <param name="workerId">Null sends no such header.</param>
    public Duplex<StateRequest, StateResponse> OpenState(string? workerId) =>
        new(new BeamFnState.BeamFnStateClient(_channel).State(workerId is null ? [] : new Metadata { { "worker_id", workerId } }));

    public Duplex<LogEntry.Types.List, LogControl> OpenLog() => new(new BeamFnLogging.BeamFnLoggingClient(_channel).Logging(Headers));

    public async Task<ProvisionInfo> ProvisionAsync() => (await new ProvisionService.ProvisionServiceClient(_channel).GetProvisionInfoAsync(new(), Headers)).Info;

    public async Task<byte[]> DownloadAsync(ArtifactInformation artifact)
    {
        using var call = Artifacts.GetArtifact(new() { Artifact = artifact }, Headers);
        return [.. (await call.ResponseStream.ReadAllAsync().ToListAsync()).SelectMany(chunk => chunk.Data)];
    }

    public Task OutputAsync(string id, string text, bool isLast = false, string sink = "out") =>
        Data.SendAsync(new() { Data = { new Elements.Types.Data { InstructionId = id, TransformId = sink, Data_ = Text(text), IsLast = isLast } } });

    public Task TimersAsync(string id, string transform, string family, string text, bool isLast) => Data.SendAsync(new()
    {
        Timers = { new Elements.Types.Timers { InstructionId = id, TransformId = transform, TimerFamilyId = family, Timers_ = Text(text), IsLast = isLast } },
    });

    public Task RespondAsync(string id, ProcessBundleResponse? response = null) => Control.SendAsync(new() { InstructionId = id, ProcessBundle = response ?? new() });

    /// <returns>The messages up to the one with the source's terminator.</returns>
    public async Task<List<Elements>> InputAsync()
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
        var finish = Blocking(bundle.Finish);
        await InputAsync();
        await OutputAsync(id, "", isLast: true);
        await RespondAsync(id, response);
        return await finish;
    }

    /// <summary>Drops the connection, as dying does.</summary>
    public void Dispose() => _channel.Dispose();
}

internal sealed class Duplex<TOut, TIn>(AsyncDuplexStreamingCall<TOut, TIn> call)
    where TIn : class
{
    public Task SendAsync(TOut message) => call.RequestStream.WriteAsync(message);

    public Task HalfCloseAsync() => call.RequestStream.CompleteAsync();

    public async Task<TIn> NextAsync() => await TryNextAsync() ?? throw new InvalidOperationException("The stream has ended.");

    /// <returns>Null if the stream ended with status OK.</returns>
    public async Task<TIn?> TryNextAsync() => await call.ResponseStream.MoveNext().WaitAsync(Eventually.Deadline) ? call.ResponseStream.Current : null;
}
