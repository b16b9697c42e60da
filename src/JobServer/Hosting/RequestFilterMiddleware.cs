using System.Buffers;
using System.Buffers.Binary;
using System.Net;
using Grpc.Core;
using JobServer.Api;
using JobServer.Configuration;
using Microsoft.AspNetCore.Http;

namespace JobServer.Hosting;

/// <summary>Turns away a request from the wrong network, on the wrong port, or too large, before any service reads it.</summary>
internal sealed class RequestFilterMiddleware(ServerSettings settings, Listeners listeners)
{
    private const int GrpcHeaderBytes = 5;

    private const string JobApiPath = $"/{JobApi.ServiceName}/";
    private const string PreparePath = JobApiPath + "Prepare";

    public bool IsUi(HttpContext context) => context.Connection.LocalPort == listeners.Ui?.Port;

    public async Task CheckAsync(HttpContext context, RequestDelegate next)
    {
        var path = context.Request.Path.Value ?? "";
        if (!IsAllowed(context.Connection.RemoteIpAddress))
        {
            var refusal = $"This server does not serve clients at {context.Connection.RemoteIpAddress} ({Flags.AllowFrom}).";
            if (IsUi(context))
            {
                context.Response.StatusCode = StatusCodes.Status403Forbidden;
                context.Response.ContentType = "text/plain";
                await context.Response.WriteAsync(refusal);
            }
            else
            {
                Statuses.Refuse(context.Response, StatusCode.PermissionDenied, refusal);
            }
        }
        else if (IsUi(context))
        {
            await next(context);
        }
        else if (path.StartsWith(JobApiPath, StringComparison.OrdinalIgnoreCase) && context.Connection.LocalPort != listeners.Job.Port)
        {
            Statuses.Refuse(context.Response, StatusCode.Unimplemented, $"The Job API is on port {listeners.Job.Port}, not on this one.");
        }
        else if (path == PreparePath && await DeclaredSizeAsync(context) is var size && size > settings.Get(Flags.MaxPipelineSize))
        {
            Statuses.Refuse(
                context.Response,
                StatusCode.ResourceExhausted,
                $"The pipeline is {FlagValues.FormatSize(size)}, over this server's limit of {FlagValues.FormatSize(settings.Get(Flags.MaxPipelineSize))} ({Flags.MaxPipelineSize}). "
                + "Read large data from files, and not from Create or a closure.");
        }
        else
        {
            await next(context);
        }
    }

    private static async Task<long> DeclaredSizeAsync(HttpContext context)
    {
        var body = context.Request.BodyReader;
        var start = (await body.ReadAtLeastAsync(GrpcHeaderBytes, context.RequestAborted)).Buffer;
        var size = start.Length < GrpcHeaderBytes ? 0 : BinaryPrimitives.ReadUInt32BigEndian(start.Slice(1, 4).ToArray());
        body.AdvanceTo(start.Start);
        return size;
    }

    private bool IsAllowed(IPAddress? address) =>
        settings.Get(Flags.AllowFrom) is var networks
        && (networks.Length == 0 || (address is not null && networks.Any(network => network.Contains(address.IsIPv4MappedToIPv6 ? address.MapToIPv4() : address))));
}
