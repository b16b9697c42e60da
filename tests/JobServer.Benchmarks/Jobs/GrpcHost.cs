using System.Net;
using Grpc.Net.Client;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Server.Kestrel.Core;
using Microsoft.Extensions.DependencyInjection;

namespace JobServer.Benchmarks.Jobs;

/// <summary>Serves and dials the benchmarks' own gRPC services, on loopback, with windows too large to hold them back.</summary>
internal static class GrpcHost
{
    private const int WindowBytes = 8 << 20;

    public static async Task<WebApplication> StartAsync<T>(T service)
        where T : class
    {
        var builder = WebApplication.CreateEmptyBuilder(new());
        builder.WebHost.UseKestrelCore().ConfigureKestrel(kestrel =>
        {
            kestrel.Limits.Http2.InitialConnectionWindowSize = WindowBytes;
            kestrel.Limits.Http2.InitialStreamWindowSize = WindowBytes;
            kestrel.Listen(IPAddress.Loopback, 0, listener => listener.Protocols = HttpProtocols.Http2);
        });
        builder.Services.AddSingleton(service).AddGrpc();
        var host = builder.Build();
        host.MapGrpcService<T>();
        await host.StartAsync();
        return host;
    }

    public static string AddressOf(WebApplication host) => new Uri(host.Urls.Single()).Authority;

    public static GrpcChannel Dial(string address) => GrpcChannel.ForAddress($"http://{address}", new GrpcChannelOptions
    {
        MaxReceiveMessageSize = null,
        HttpHandler = new SocketsHttpHandler { InitialHttp2StreamWindowSize = WindowBytes, UseProxy = false },
    });
}
