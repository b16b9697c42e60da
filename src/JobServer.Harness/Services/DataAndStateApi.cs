using Grpc.AspNetCore.Server.Model;
using Grpc.Core;
using JobServer.Harness.Transport;

namespace JobServer.Harness.Services;

/// <summary>
/// Beam's BeamFnData and BeamFnState services. Their methods are declared here, and not by generated code, so that their messages can be
/// <see cref="RawMessage"/>s.
/// </summary>
internal sealed class DataAndStateApi : IServiceMethodProvider<DataAndStateApi>
{
    public void OnServiceMethodDiscovery(ServiceMethodProviderContext<DataAndStateApi> context)
    {
        context.AddDuplexStreamingMethod(RawMethod("BeamFnData", "Data"), metadata: [], ServeDataAsync);
        context.AddDuplexStreamingMethod(RawMethod("BeamFnState", "State"), metadata: [], ServeStateAsync);
    }

    private static Method<RawMessage, RawMessage> RawMethod(string service, string name) => new(
        MethodType.DuplexStreaming, $"org.apache.beam.model.fn_execution.v1.{service}", name, RawMessage.Marshaller, RawMessage.Marshaller);

    private static Task ServeDataAsync(
        DataAndStateApi api, IAsyncStreamReader<RawMessage> requests, IServerStreamWriter<RawMessage> responses, ServerCallContext call)
    {
        return HarnessStreams.ServeAsync(call, "data", isEssential: true, harness => harness.Data.ServeAsync(requests, responses, call));
    }

    private static Task ServeStateAsync(
        DataAndStateApi api, IAsyncStreamReader<RawMessage> requests, IServerStreamWriter<RawMessage> responses, ServerCallContext call)
    {
        return HarnessStreams.ServeAsync(call, "state", isEssential: false, async harness =>
        {
            using var stream = new StateStream(harness);
            await call.WriteResponseHeadersAsync(Metadata.Empty);
            await stream.ServeAsync(requests, responses);
        });
    }
}
