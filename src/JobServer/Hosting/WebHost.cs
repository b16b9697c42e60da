using Grpc.HealthCheck;
using JobServer.Api;
using JobServer.Configuration;
using JobServer.Web;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Server.Kestrel.Core;
using Microsoft.AspNetCore.Server.Kestrel.Https;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;

namespace JobServer.Hosting;

/// <summary>Kestrel and gRPC on the server's listeners. The host is an empty one: it reads no configuration, and watches no files.</summary>
internal static class WebHost
{
    // Artifacts arrive in chunks of up to 2 MiB, however small pipelines must be.
    private const int MinMessageBytes = 16 << 20;

    public static WebApplication Build(ServerHost server, HttpsConnectionAdapterOptions? tls)
    {
        var builder = WebApplication.CreateEmptyBuilder(new WebApplicationOptions { ContentRootPath = server.Data.Path });
        var sockets = server.Listeners.All.SelectMany(listener => listener.Sockets).ToList();
        builder.WebHost.UseKestrelCore()
            .UseSockets(transport => transport.CreateBoundListenSocket = end => sockets.Single(socket => end.Equals(socket.LocalEndPoint)))
            .ConfigureKestrel(kestrel => Configure(kestrel, server.Listeners, tls));

        builder.Services
            .AddSingleton(server.Surroundings.Logging)
            .AddSingleton<IHostLifetime, NoSignals>()
            .AddSingleton(server.Health)
            .AddSingleton(new JobApi(server.Admission, server.Preparations, server.Jobs, server.Listeners, server.Surroundings.Time, server.Logger))
            .AddSingleton(new ArtifactStagingApi(server.Settings, server.Preparations, server.Artifacts, server.Logger))
            .AddSingleton(new ArtifactRetrievalApi(server.Preparations, server.Jobs))
            .AddGrpc(grpc =>
            {
                grpc.MaxReceiveMessageSize = (int)Math.Max(MinMessageBytes, server.Settings.Get(Flags.MaxPipelineSize));
                grpc.EnableDetailedErrors = true;
                grpc.Interceptors.Add<Api.HangUpInterceptor>();
            });

        var app = builder.Build();
        var gate = new RequestFilterMiddleware(server.Settings, server.Listeners);
        app.Use(gate.CheckAsync);
        app.MapWhen(gate.IsUi, ui => ui.Run(new UiSite(server).ServeAsync));
        if (server.Expansion is { } proxy)
        {
            app.MapWhen(context => context.Connection.LocalPort == server.Listeners.Expansion?.Port, expansion => expansion.Run(proxy.ForwardAsync));
        }

        app.UseRouting();
        app.MapGrpcService<JobApi>();
        app.MapGrpcService<ArtifactStagingApi>();
        app.MapGrpcService<ArtifactRetrievalApi>();
        app.MapGrpcService<ExpansionApi>();
        app.MapGrpcService<HealthServiceImpl>();
        return app;
    }

    private static void Configure(KestrelServerOptions kestrel, Listeners listeners, HttpsConnectionAdapterOptions? tls)
    {
        kestrel.AddServerHeader = false;

        // gRPC has its own size limit. A client that reads a stream late must not lose its connection, nor block its other calls.
        kestrel.Limits.MaxRequestBodySize = null;
        kestrel.Limits.MinResponseDataRate = null;
        kestrel.Limits.Http2.MaxStreamsPerConnection = 10_000;
        foreach (var listener in listeners.All)
        {
            foreach (var end in listener.EndPoints)
            {
                kestrel.Listen(end, options =>
                {
                    options.Protocols = listener == listeners.Ui ? HttpProtocols.Http1 : HttpProtocols.Http2;
                    if (tls is not null)
                    {
                        options.UseHttps(tls);
                    }
                });
            }
        }
    }

    /// <summary>Leaves signals to <see cref="ServeCommand"/>.</summary>
    private sealed class NoSignals : IHostLifetime
    {
        public Task WaitForStartAsync(CancellationToken cancellationToken) => Task.CompletedTask;

        public Task StopAsync(CancellationToken cancellationToken) => Task.CompletedTask;
    }
}
