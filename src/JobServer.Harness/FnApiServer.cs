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

/// <summary>Serves the Fn API on one port, to the harnesses of all a worker's jobs.</summary>
public sealed class FnApiServer : IAsyncDisposable
{
    private static readonly TimeSpan StopTimeout = TimeSpan.FromSeconds(1);

    private readonly WebApplication _host;
    private readonly Registry _registry;
    private readonly Listener _listener;
    private readonly Func<string, string?> _variable;
    private int _disposed;

    private FnApiServer(WebApplication host, Registry registry, Listener listener, Func<string, string?> variable) =>
        (_host, _registry, _listener, _variable) = (host, registry, listener, variable);

    /// <summary>The host and port that harnesses are told to dial.</summary>
    public string Address => _listener.Address(fromDockerVm: false);

    /// <exception cref="Model.FailureException">FATAL: it cannot listen where the settings say.</exception>
    public static Task<FnApiServer> StartAsync(FnApiSettings settings, CancellationToken cancel) =>
        StartAsync(settings, Environment.GetEnvironmentVariable, cancel);

    internal static async Task<FnApiServer> StartAsync(FnApiSettings settings, Func<string, string?> variable, CancellationToken cancel)
    {
        var listener = await Listener.BindAsync(settings, variable, cancel);
        var registry = new Registry();
        var host = Build(listener);
        Trampoline.Install(host.Services.GetRequiredService<IServer>());
        host.Run(new Router(registry).ServeAsync);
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

    /// <summary>Makes the pool of one job. It starts no harness before the first lease, and keeps its files under the scratch folder.</summary>
    public IHarnessPool CreatePool(JobSpec job, IArtifactSource artifacts, int slots, string scratchFolder, Action<LogLine> log, TimeProvider time)
    {
        ObjectDisposedException.ThrowIf(_disposed != 0, this);
        return new HarnessPool(new HarnessContext(job, artifacts, slots, scratchFolder, log, time, _registry, _listener, _variable));
    }

    public async ValueTask DisposeAsync()
    {
        if (Interlocked.Exchange(ref _disposed, 1) != 0)
        {
            return;
        }

        await Task.WhenAll(_registry.Pools.Keys.Select(pool => pool.DisposeAsync().AsTask()));
        using var timeout = new CancellationTokenSource(StopTimeout);
        await _host.StopAsync(timeout.Token);
        await _host.DisposeAsync();
    }

    private static WebApplication Build(Listener listener)
    {
        var builder = WebApplication.CreateEmptyBuilder(new WebApplicationOptions { ContentRootPath = AppContext.BaseDirectory });
        builder.WebHost.UseKestrelCore().ConfigureKestrel(kestrel =>
        {
            kestrel.AddServerHeader = false;
            kestrel.Listen(listener.EndPoint, listen => listen.Protocols = HttpProtocols.Http2);
            var limits = kestrel.Limits;
            limits.MaxConcurrentConnections = ThreadTransport.MaxConnections;
            limits.MaxRequestBodySize = null;
            limits.MinRequestBodyDataRate = null;
            limits.MinResponseDataRate = null;
            limits.Http2.MaxStreamsPerConnection = 4096;
            limits.Http2.MaxFrameSize = 256 << 10;

            // The stream window bounds what a harness can send ahead. The connection's is out of the way,
            // so that a stalled data stream cannot starve the control and state streams beside it.
            limits.Http2.InitialStreamWindowSize = 4 << 20;
            limits.Http2.InitialConnectionWindowSize = 1 << 30;
        });
        var memory = new BlockPool();
        builder.Services.RemoveAll<IConnectionListenerFactory>().AddSingleton<IConnectionListenerFactory>(new ThreadTransport(listener, memory));
        builder.Services.AddSingleton<IMemoryPoolFactory<byte>>(memory);
        builder.Services.AddSingleton<IHostLifetime, NoSignals>();
        return builder.Build();
    }

    /// <summary>Signals belong to the program that holds the server.</summary>
    private sealed class NoSignals : IHostLifetime
    {
        public Task WaitForStartAsync(CancellationToken cancellationToken) => Task.CompletedTask;

        public Task StopAsync(CancellationToken cancellationToken) => Task.CompletedTask;
    }
}
