using Grpc.HealthCheck;
using JobServer.Api;
using JobServer.Configuration;
using JobServer.Web;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Http;
using Microsoft.AspNetCore.Server.Kestrel.Core;
using Microsoft.AspNetCore.Server.Kestrel.Https;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;

namespace JobServer.Hosting;

/// <summary>
/// Sets up Kestrel, the gRPC services and the web UI on the ports of a <see cref="ServerHost"/>. It starts from ASP.NET Core's
/// empty builder, so the server reads no appsettings.json and watches no files.
/// </summary>
internal static class WebApplicationSetup
{
    // Artifacts arrive in chunks of up to 2 MiB, which must be accepted however low --max-pipeline-size is.
    private const int MinMessageLimit = 16 << 20;

    // With Kestrel's default of 100, a client that follows many jobs would find its other calls blocked.
    private const int MaxStreamsPerConnection = 10_000;

    public static WebApplication Build(ServerHost server, HttpsConnectionAdapterOptions? tls)
    {
        var builder = WebApplication.CreateEmptyBuilder(new WebApplicationOptions { ContentRootPath = server.Data.Path });

        // Kestrel binds nothing itself. It is handed the sockets that are listening already.
        var sockets = server.Ports.All.SelectMany(port => port.Sockets).ToDictionary(socket => socket.LocalEndPoint!);
        builder.WebHost.UseKestrelCore()
            .UseSockets(transport => transport.CreateBoundListenSocket = endPoint => sockets[endPoint])
            .ConfigureKestrel(kestrel => ConfigureKestrel(kestrel, server.Ports, tls));
        AddServices(builder.Services, server);

        var app = builder.Build();
        MapRoutes(app, server);
        return app;
    }

    private static void ConfigureKestrel(KestrelServerOptions kestrel, ServerPorts ports, HttpsConnectionAdapterOptions? tls)
    {
        kestrel.AddServerHeader = false;

        // gRPC has its own limit on the size of a message.
        kestrel.Limits.MaxRequestBodySize = null;

        // A client that reads a stream late must not lose its connection.
        kestrel.Limits.MinResponseDataRate = null;
        kestrel.Limits.Http2.MaxStreamsPerConnection = MaxStreamsPerConnection;
        foreach (var port in ports.All)
        {
            foreach (var endPoint in port.EndPoints)
            {
                kestrel.Listen(endPoint, options =>
                {
                    options.Protocols = port == ports.Ui ? HttpProtocols.Http1 : HttpProtocols.Http2;
                    if (tls is not null)
                    {
                        options.UseHttps(tls);
                    }
                });
            }
        }
    }

    private static void AddServices(IServiceCollection services, ServerHost server)
    {
        var time = server.Dependencies.Time;
        services.AddSingleton(server.Dependencies.Logging);
        services.AddSingleton<IHostLifetime, ServeCommandLifetime>();
        services.AddSingleton(server.Health);
        services.AddSingleton(
            new JobApi(server.Admission, server.Claims, server.PreparedJobs, server.Jobs, server.Ports, time, server.Logger));
        services.AddSingleton(new ArtifactStagingApi(server.Settings, server.PreparedJobs, server.Artifacts, server.Logger));
        services.AddSingleton(new ArtifactRetrievalApi(server.PreparedJobs, server.Jobs));
        services.AddGrpc(grpc =>
        {
            grpc.MaxReceiveMessageSize = (int)Math.Max(MinMessageLimit, server.Settings.Get(Flags.MaxPipelineSize));
            grpc.EnableDetailedErrors = true;
            grpc.Interceptors.Add<ClientDisconnectInterceptor>();
        });
    }

    /// <summary>A request passes the filter, and then goes to the web UI, the expansion proxy or a gRPC service, by its port.</summary>
    private static void MapRoutes(WebApplication app, ServerHost server)
    {
        var filter = new RequestFilterMiddleware(server.Settings, server.Ports);
        app.Use(filter.InvokeAsync);
        app.MapWhen(filter.IsUi, branch => branch.Run(new UiSite(server).ServeAsync));
        if (server.Expansion is { } proxy)
        {
            bool IsExpansion(HttpContext context) => context.Connection.LocalPort == server.Ports.Expansion?.Port;
            app.MapWhen(IsExpansion, branch => branch.Run(proxy.ForwardAsync));
        }

        app.UseRouting();
        app.MapGrpcService<JobApi>();
        app.MapGrpcService<ArtifactStagingApi>();
        app.MapGrpcService<ArtifactRetrievalApi>();
        app.MapGrpcService<ExpansionApi>();
        app.MapGrpcService<HealthServiceImpl>();
    }

    /// <summary>
    /// Replaces ASP.NET Core's console lifetime, which would stop Kestrel at the first signal. <see cref="ServeCommand"/> handles
    /// signals, so that jobs end before the server stops listening.
    /// </summary>
    private sealed class ServeCommandLifetime : IHostLifetime
    {
        public Task WaitForStartAsync(CancellationToken cancellationToken) => Task.CompletedTask;

        public Task StopAsync(CancellationToken cancellationToken) => Task.CompletedTask;
    }
}
