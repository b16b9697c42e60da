using Grpc.Core;
using JobServer.Harness.Transport;
using Microsoft.AspNetCore.Http.Features;

namespace JobServer.Harness.Services;

/// <summary>What <see cref="CallAdmissionMiddleware"/> tells a service about the call that it has let through.</summary>
/// <param name="Caller">Is null only for a request for a descriptor that has no worker id.</param>
internal sealed record AdmittedCall(SdkHarness? Caller, GuardedRequestReader Requests)
{
    public static AdmittedCall Of(ServerCallContext call) => call.GetHttpContext().Features.GetRequiredFeature<AdmittedCall>();

    /// <summary>The caller of any method that needs a worker id.</summary>
    public static SdkHarness HarnessOf(ServerCallContext call) => Of(call).Caller!;
}
