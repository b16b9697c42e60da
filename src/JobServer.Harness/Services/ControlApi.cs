using Grpc.Core;
using JobServer.Protocol.Fn;

namespace JobServer.Harness.Services;

/// <summary>Beam's BeamFnControl service: the stream of a harness's instructions, and the descriptors that they refer to.</summary>
internal sealed class ControlApi(FnApiRegistry registry) : BeamFnControl.BeamFnControlBase
{
    public override Task Control(
        IAsyncStreamReader<InstructionResponse> requestStream,
        IServerStreamWriter<InstructionRequest> responseStream,
        ServerCallContext context)
    {
        return HarnessStreams.ServeAsync(
            context, "control", isEssential: true, harness => harness.Control.ServeAsync(requestStream, responseStream, context));
    }

    public override Task<ProcessBundleDescriptor> GetProcessBundleDescriptor(
        GetProcessBundleDescriptorRequest request, ServerCallContext context)
    {
        var descriptor = registry.FindDescriptor(request.ProcessBundleDescriptorId, AdmittedCall.Of(context).Caller);
        if (descriptor is null)
        {
            throw new RpcException(new Status(StatusCode.NotFound, "The job has no bundle descriptor with that id."));
        }

        return Task.FromResult(descriptor);
    }
}
