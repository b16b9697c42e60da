using System.Buffers;
using System.Buffers.Binary;
using System.Net;
using Grpc.Core;
using JobServer.Api;
using JobServer.Configuration;
using Microsoft.AspNetCore.Http;

namespace JobServer.Hosting;

/// <summary>Refuses a request that is from the wrong network, on the wrong port, or too large, before any service reads it.</summary>
internal sealed class RequestFilterMiddleware(ServerSettings settings, ServerPorts ports)
{
    // A gRPC message starts with one byte that says whether it is compressed, and then its length in four bytes, big-endian.
    private const int GrpcLengthOffset = 1;
    private const int GrpcHeaderBytes = GrpcLengthOffset + sizeof(uint);

    private const string JobApiPath = $"/{JobApi.ServiceName}/";
    private const string PreparePath = JobApiPath + "Prepare";

    public bool IsUi(HttpContext context) => context.Connection.LocalPort == ports.Ui?.Port;

    public async Task InvokeAsync(HttpContext context, RequestDelegate next)
    {
        if (!IsAllowed(context.Connection.RemoteIpAddress))
        {
            await RefuseClientAsync(context);
            return;
        }

        if (!IsUi(context) && await FindGrpcRefusalAsync(context) is { } refusal)
        {
            ApiErrors.WriteTo(context.Response, refusal.StatusCode, refusal.Detail);
            return;
        }

        await next(context);
    }

    /// <summary>Reads the length in the header of the request's message, and leaves the header for the service to read again.</summary>
    private static async Task<long> PeekMessageLengthAsync(HttpContext context)
    {
        var body = context.Request.BodyReader;
        var result = await body.ReadAtLeastAsync(GrpcHeaderBytes, context.RequestAborted);
        var length = 0L;
        if (result.Buffer.Length >= GrpcHeaderBytes)
        {
            length = BinaryPrimitives.ReadUInt32BigEndian(result.Buffer.Slice(GrpcLengthOffset, sizeof(uint)).ToArray());
        }

        body.AdvanceTo(result.Buffer.Start);
        return length;
    }

    private bool IsAllowed(IPAddress? client)
    {
        var networks = settings.Get(Flags.AllowFrom);
        if (networks.Length == 0)
        {
            return true;
        }

        if (client is null)
        {
            return false;
        }

        // A dual-mode socket shows an IPv4 client as ::ffff:a.b.c.d.
        var address = client.IsIPv4MappedToIPv6 ? client.MapToIPv4() : client;
        return networks.Any(network => network.Contains(address));
    }

    private async Task RefuseClientAsync(HttpContext context)
    {
        var message = $"This server does not serve clients at {context.Connection.RemoteIpAddress} ({Flags.AllowFrom}).";
        if (!IsUi(context))
        {
            ApiErrors.WriteTo(context.Response, StatusCode.PermissionDenied, message);
            return;
        }

        context.Response.StatusCode = StatusCodes.Status403Forbidden;
        context.Response.ContentType = "text/plain";
        await context.Response.WriteAsync(message);
    }

    /// <returns>Null if the call may go on to its service.</returns>
    private async Task<Status?> FindGrpcRefusalAsync(HttpContext context)
    {
        // Every gRPC service is mapped on every port, but an operator who opens only the artifact port must not expose the Job API.
        var path = context.Request.Path.Value ?? "";
        if (path.StartsWith(JobApiPath, StringComparison.OrdinalIgnoreCase) && context.Connection.LocalPort != ports.Job.Port)
        {
            return new Status(StatusCode.Unimplemented, $"The Job API is on port {ports.Job.Port}, not on this one.");
        }

        if (path != PreparePath)
        {
            return null;
        }

        var size = await PeekMessageLengthAsync(context);
        var maxSize = settings.Get(Flags.MaxPipelineSize);
        if (size <= maxSize)
        {
            return null;
        }

        var message = $"The pipeline is {FlagValues.FormatSize(size)}, over this server's limit of {FlagValues.FormatSize(maxSize)} "
            + $"({Flags.MaxPipelineSize}). Read large data from files, and not from Create or a closure.";
        return new Status(StatusCode.ResourceExhausted, message);
    }
}
