using Grpc.AspNetCore.Server.Model;
using JobServer.Harness.Services;
using JobServer.Harness.Transport;
using JobServer.Protocol;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Connections;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Hosting.Server;
using Microsoft.AspNetCore.Server.Kestrel.Core;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.DependencyInjection.Extensions;
using Microsoft.Extensions.Hosting;

namespace JobServer.Harness;

/// <summary>
/// Serves Beam's Fn API on one port, to the harnesses of all a worker's jobs. It is the entry point of this project: a worker starts one,
/// and asks it for an <see cref="IHarnessPool"/> for each job. Any thread may call it.
/// </summary>
/// <remarks>
/// <para>An element reaches a harness and comes back by this path:</para>
/// <code>
/// RemoteBundle.Write → DataSender → Outbox → gRPC → ThreadConnection ⇢ the harness
/// the harness ⇢ ThreadConnection → gRPC → DataChannel → RemoteBundle.OnOutput → DataReceiver → IHarnessRequestHandler
/// </code>
/// <para>The project's locks are taken in this order. A thread that holds one never takes an earlier one.</para>
/// <list type="number">
/// <item><c>DataReceiver</c> or <c>StateReceiver</c>, which are held while the worker's handler runs and takes locks of its own.</item>
/// <item><c>DataSender</c>.</item>
/// <item><c>Outbox</c>, which is held only to change its queue, or else the locks of gRPC and Kestrel.</item>
/// </list>
/// <para>
/// The locks of <c>HarnessPool</c>, <c>HarnessGroup</c>, <c>DescriptorCatalog</c>, <c>WorkerPoolTurns</c>, <c>DockerLauncher</c> and
/// <c>Watchdog</c> each guard only their own fields. No other lock of this project is taken under them.
/// </para>
/// </remarks>
public sealed class FnApiServer : IAsyncDisposable
{
    private const int MaxStreamsPerConnection = 4096;
    private const int MaxFrameBytes = 256 << 10;

    /// <summary>Bounds what a harness can send ahead on one stream.</summary>
    private const int StreamWindowBytes = 4 << 20;

    /// <summary>Is so large that a stalled data stream cannot use it up, and starve the control and state streams beside it.</summary>
    private const int ConnectionWindowBytes = 1 << 30;

    private static readonly TimeSpan StopTimeout = TimeSpan.FromSeconds(1);

    private readonly WebApplication _host;
    private readonly FnApiRegistry _registry;
    private readonly FnApiListener _listener;
    private readonly Func<string, string?> _variable;
    private bool _disposed;

    private FnApiServer(WebApplication host, FnApiRegistry registry, FnApiListener listener, Func<string, string?> variable)
    {
        _host = host;
        _registry = registry;
        _listener = listener;
        _variable = variable;
    }

    /// <summary>The host and port that harnesses are told to dial.</summary>
    public string Address => _listener.Address(fromDockerVm: false);

    /// <exception cref="Model.FailureException">FATAL: it cannot listen where the settings say.</exception>
    public static Task<FnApiServer> StartAsync(FnApiSettings settings, CancellationToken cancel) =>
        StartAsync(settings, Environment.GetEnvironmentVariable, cancel);

    /// <param name="variable">Reads one of the worker's environment variables.</param>
    internal static async Task<FnApiServer> StartAsync(FnApiSettings settings, Func<string, string?> variable, CancellationToken cancel)
    {
        var listener = await FnApiListener.BindAsync(settings, variable, cancel);
        var registry = new FnApiRegistry();
        var host = BuildHost(listener, registry);
        try
        {
            await host.StartAsync(cancel);
            return new FnApiServer(host, registry, listener, variable);
        }
        catch
        {
            await host.DisposeAsync();
            listener.Dispose();
            throw;
        }
    }

    /// <summary>Makes the pool of one job. It starts no harness before the first lease.</summary>
    /// <param name="slots">How many of the job's tasks the worker may run at once.</param>
    /// <param name="scratchFolder">Where its harnesses keep their files.</param>
    /// <param name="history">Is shared with the job's other workers. Without it, the pool knows only of its own harnesses.</param>
    public IHarnessPool CreatePool(
        JobSpec job,
        IArtifactSource artifacts,
        int slots,
        string scratchFolder,
        Action<LogLine> log,
        TimeProvider time,
        EnvironmentHistory? history = null)
    {
        ObjectDisposedException.ThrowIf(_disposed, this);
        var context = new HarnessContext(job, artifacts, slots, scratchFolder, log, time, _registry, _listener, _variable);
        return new HarnessPool(context, history ?? new EnvironmentHistory(onConnected: null));
    }

    public async ValueTask DisposeAsync()
    {
        var wasDisposed = Interlocked.Exchange(ref _disposed, true);
        if (wasDisposed)
        {
            return;
        }

        await Task.WhenAll(_registry.Pools.Select(pool => pool.DisposeAsync().AsTask()));
        using var timeout = new CancellationTokenSource(StopTimeout);
        await _host.StopAsync(timeout.Token);
        await _host.DisposeAsync();
    }

    private static WebApplication BuildHost(FnApiListener listener, FnApiRegistry registry)
    {
        var builder = WebApplication.CreateEmptyBuilder(new WebApplicationOptions { ContentRootPath = AppContext.BaseDirectory });
        builder.WebHost.UseKestrelCore().ConfigureKestrel(kestrel => ConfigureKestrel(kestrel, listener));

        var memory = new BlockPool();
        var dataAndState = new DataAndStateApi();
        builder.Services
            .RemoveAll<IConnectionListenerFactory>()
            .AddSingleton<IConnectionListenerFactory>(new ThreadTransport(listener, memory))
            .AddSingleton<IMemoryPoolFactory<byte>>(memory)
            .AddSingleton<IHostLifetime>(new EmbeddedHostLifetime())
            .AddSingleton(new ControlApi(registry))
            .AddSingleton(new LoggingApi())
            .AddSingleton(new ProvisionApi())
            .AddSingleton(new HarnessArtifactApi())
            .AddSingleton(dataAndState)
            .AddSingleton<IServiceMethodProvider<DataAndStateApi>>(dataAndState)
            .AddGrpc(grpc =>
            {
                // The admission middleware gives each call its size limit, and answers those of unknown methods.
                grpc.MaxReceiveMessageSize = null;
                grpc.IgnoreUnknownServices = true;
                grpc.EnableDetailedErrors = true;
            });

        var host = builder.Build();
        Trampoline.Install(host.Services.GetRequiredService<IServer>());
        host.UseRouting();
        host.Use(new CallAdmissionMiddleware(registry).InvokeAsync);
        host.MapGrpcService<ControlApi>();
        host.MapGrpcService<LoggingApi>();
        host.MapGrpcService<ProvisionApi>();
        host.MapGrpcService<HarnessArtifactApi>();
        host.MapGrpcService<DataAndStateApi>();
        return host;
    }

    private static void ConfigureKestrel(KestrelServerOptions kestrel, FnApiListener listener)
    {
        kestrel.AddServerHeader = false;
        kestrel.Listen(listener.EndPoint, listen => listen.Protocols = HttpProtocols.Http2);

        // A stream lasts as long as its job, and may be silent for most of it.
        var limits = kestrel.Limits;
        limits.MaxRequestBodySize = null;
        limits.MinRequestBodyDataRate = null;
        limits.MinResponseDataRate = null;

        limits.MaxConcurrentConnections = ThreadTransport.MaxConnections;
        limits.Http2.MaxStreamsPerConnection = MaxStreamsPerConnection;
        limits.Http2.MaxFrameSize = MaxFrameBytes;
        limits.Http2.InitialStreamWindowSize = StreamWindowBytes;
        limits.Http2.InitialConnectionWindowSize = ConnectionWindowBytes;
    }

    /// <summary>Leaves signals to the program that holds this server. The default lifetime would handle them itself.</summary>
    private sealed class EmbeddedHostLifetime : IHostLifetime
    {
        public Task WaitForStartAsync(CancellationToken cancellationToken) => Task.CompletedTask;

        public Task StopAsync(CancellationToken cancellationToken) => Task.CompletedTask;
    }
}
