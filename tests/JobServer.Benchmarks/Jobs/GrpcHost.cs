using System.Net;
using Grpc.Core;
using JobServer.Protocol.Fn;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Server.Kestrel.Core;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;

namespace JobServer.Benchmarks.Jobs;

/// <summary>The yardstick: an ordinary gRPC service that sends each message back, and looks at none.</summary>
internal sealed class PlainGrpc : BeamFnData.BeamFnDataBase
{
    public const string Command = "--serve-plain-grpc";

    public static async Task ServeAsync()
    {
        await using var host = await HostAsync(new PlainGrpc());
        Console.WriteLine($"Listening on {AddressOf(host)}");
        await host.WaitForShutdownAsync();
    }

    public static async Task<WebApplication> HostAsync<T>(T service)
        where T : class
    {
        var builder = WebApplication.CreateEmptyBuilder(new());
        builder.WebHost.UseKestrelCore().ConfigureKestrel(kestrel =>
        {
            kestrel.Limits.Http2.InitialConnectionWindowSize = kestrel.Limits.Http2.InitialStreamWindowSize = 8 << 20;
            kestrel.Listen(IPAddress.Loopback, 0, listener => listener.Protocols = HttpProtocols.Http2);
        });
        builder.Services.AddSingleton(service).AddGrpc();
        var host = builder.Build();
        host.MapGrpcService<T>();
        await host.StartAsync();
        return host;
    }

    public static string AddressOf(WebApplication host) => new Uri(host.Urls.Single()).Authority;

    public override async Task Data(IAsyncStreamReader<Elements> requestStream, IServerStreamWriter<Elements> responseStream, ServerCallContext context)
    {
        await foreach (var message in requestStream.ReadAllAsync())
        {
            await responseStream.WriteAsync(message);
        }
    }
}
