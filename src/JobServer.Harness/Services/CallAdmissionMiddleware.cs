using System.Globalization;
using Grpc.Core;
using JobServer.Harness.Transport;
using Microsoft.AspNetCore.Http;
using Microsoft.AspNetCore.Http.Features;

namespace JobServer.Harness.Services;

/// <summary>
/// Decides whether a call may reach the Fn API's services, and sets the size limit of its messages. A call is admitted in one of three
/// ways, each by a secret that the server made up:
/// <list type="number">
/// <item>Its worker_id header names a running harness.</item>
/// <item>It has no such header and asks for a descriptor, whose id is a secret. TypeScript does this.</item>
/// <item>It is a state stream, and its first request has an instruction id of a running harness. Older Python does this.</item>
/// </list>
/// </summary>
internal sealed class CallAdmissionMiddleware(FnApiRegistry registry)
{
    private const string FnPackage = "/org.apache.beam.model.fn_execution.v1.";
    private const string GetDescriptorPath = FnPackage + "BeamFnControl/GetProcessBundleDescriptor";
    private const string GetProvisionInfoPath = FnPackage + "ProvisionService/GetProvisionInfo";
    private const string StatePath = FnPackage + "BeamFnState/State";
    private const string NotAdmitted = "The worker_id header is missing, or names no running harness.";

    /// <summary>The limit for a request that holds no more than an id.</summary>
    private const int MaxSmallRequestBytes = 4096;

    public Task InvokeAsync(HttpContext http, RequestDelegate next)
    {
        var workerId = http.Request.Headers["worker_id"].FirstOrDefault();
        if (workerId is not null && registry.FindByWorkerId(workerId) is { } harness)
        {
            return harness.TrackCallAsync(ServeAsync(http, harness, next));
        }

        var path = http.Request.Path.Value;
        if (workerId is null && path == GetDescriptorPath)
        {
            return ServeAsync(http, caller: null, next);
        }

        if (path == StatePath)
        {
            return ServeStateWithoutWorkerIdAsync(http, next);
        }

        return EndCallAsync(http, StatusCode.Unauthenticated, NotAdmitted);
    }

    private static async Task ServeAsync(HttpContext http, SdkHarness? caller, RequestDelegate next)
    {
        if (http.GetEndpoint() is null)
        {
            await EndCallAsync(http, StatusCode.Unimplemented, "The Fn API has no such method.");
            return;
        }

        var path = http.Request.Path.Value;
        long maxMessageBytes = MaxSmallRequestBytes;
        if (caller is not null && path is not (GetDescriptorPath or GetProvisionInfoPath))
        {
            maxMessageBytes = caller.Job.MaxMessageBytes;
        }

        var requests = new GuardedRequestReader(http.Request.BodyReader, maxMessageBytes, mayUseConnectionThread: path == StatePath);
        http.Features.Set<IRequestBodyPipeFeature>(requests);
        http.Features.Set(new AdmittedCall(caller, requests));
        await next(http);

        // This sends the call's status while its harness is still tracking it.
        await http.Response.CompleteAsync();
    }

    private static Task EndCallAsync(HttpContext http, StatusCode status, string detail)
    {
        http.Response.ContentType = "application/grpc";
        http.Response.AppendTrailer("grpc-status", ((int)status).ToString(CultureInfo.InvariantCulture));
        if (detail.Length > 0)
        {
            http.Response.AppendTrailer("grpc-message", Uri.EscapeDataString(detail));
        }

        return http.Response.CompleteAsync();
    }

    /// <summary>
    /// Python up to 2.62 takes the state stream's worker id from the variable WORKER_ID, which a pool's threads do not set. See
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/worker/worker_id_interceptor.py.
    /// The first request then shows whose stream it is. That request may come hours after the stream was opened, or never.
    /// </summary>
    private async Task ServeStateWithoutWorkerIdAsync(HttpContext http, RequestDelegate next)
    {
        FirstStateRequest first;
        try
        {
            first = await FirstStateRequest.PeekAsync(http.Request.BodyReader);
        }
        catch (Exception e) when (e is IOException or OperationCanceledException)
        {
            // The caller has hung up.
            return;
        }

        if (first.InstructionSecret is { } secret && registry.FindByInstructionSecret(secret) is { } harness)
        {
            await harness.TrackCallAsync(ServeAsync(http, harness, next));
        }
        else if (first.StreamWasEmpty)
        {
            // A harness that needed no state is stopping, and would print a traceback for any other status.
            await EndCallAsync(http, StatusCode.OK, "");
        }
        else
        {
            await EndCallAsync(http, StatusCode.Unauthenticated, NotAdmitted);
        }
    }
}
