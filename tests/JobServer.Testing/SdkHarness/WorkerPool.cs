using System.Collections.Concurrent;
using System.Net;
using Grpc.Core;
using JobServer.Protocol.Fn;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Server.Kestrel.Core;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;

namespace JobServer.Testing.SdkHarness;

/// <summary>The service behind an EXTERNAL or LOOPBACK environment. Each worker that it starts is a harness in this process.</summary>
public sealed class WorkerPool : BeamFnExternalWorkerPool.BeamFnExternalWorkerPoolBase, IAsyncDisposable
{
    private const int MinPoolThreads = 16;

    private readonly ConcurrentDictionary<string, CancellationTokenSource> _workers = new();
    private readonly WebApplication _host;
    private readonly bool _provision;

    private WorkerPool(IPEndPoint endpoint, bool provision)
    {
        _provision = provision;
        var builder = WebApplication.CreateEmptyBuilder(new());
        builder.WebHost.UseKestrelCore();
        builder.WebHost.ConfigureKestrel(kestrel => kestrel.Listen(endpoint, listen => listen.Protocols = HttpProtocols.Http2));
        builder.Services.AddRoutingCore();
        builder.Services.AddSingleton(this);
        builder.Services.AddSingleton<IHostLifetime, PoolLifetime>();
        builder.Services.AddGrpc();
        _host = builder.Build();
        _host.MapGrpcService<WorkerPool>();
    }

    /// <summary>The pool's address, as <c>host:port</c>.</summary>
    public string Address => new Uri(_host.Urls.Single()).Authority;

    public int LiveWorkers => _workers.Count;

    /// <param name="endpoint">By default, a free port on loopback.</param>
    /// <param name="provision">Each worker first provisions itself and downloads its artifacts, as in a pool of containers.</param>
    public static async Task<WorkerPool> StartAsync(IPEndPoint? endpoint = null, bool provision = false)
    {
        // Bundles block while the thread pool serves their streams, and the pool is slow to add threads beyond its minimum.
        ThreadPool.GetMinThreads(out var threads, out var completionPortThreads);
        ThreadPool.SetMinThreads(Math.Max(threads, MinPoolThreads), completionPortThreads);
        var pool = new WorkerPool(endpoint ?? new(IPAddress.Loopback, 0), provision);
        await pool._host.StartAsync();
        return pool;
    }

    public override Task<StartWorkerResponse> StartWorker(StartWorkerRequest request, ServerCallContext context)
    {
        var stop = new CancellationTokenSource();
        _workers[request.WorkerId] = stop;
        _ = Task.Run(() => RunWorkerAsync(request, stop.Token));
        return Task.FromResult(new StartWorkerResponse());
    }

    public override async Task<StopWorkerResponse> StopWorker(StopWorkerRequest request, ServerCallContext context)
    {
        if (_workers.TryGetValue(request.WorkerId, out var stop))
        {
            await stop.CancelAsync();
        }

        return new StopWorkerResponse();
    }

    /// <summary>Cuts off every harness, as if it had died.</summary>
    public void KillWorkers()
    {
        foreach (var stop in _workers.Values)
        {
            _ = stop.CancelAsync();
        }
    }

    public async ValueTask DisposeAsync()
    {
        KillWorkers();
        await _host.StopAsync(new CancellationToken(canceled: true));
        await _host.DisposeAsync();
    }

    private async Task RunWorkerAsync(StartWorkerRequest request, CancellationToken stop)
    {
        try
        {
            if (_provision)
            {
                await Boot.RunAsync(request.WorkerId, request.ProvisionEndpoint.Url, Path.GetTempPath(), stop);
            }
            else
            {
                await ScriptedHarness.RunAsync(request.WorkerId, request.ControlEndpoint.Url, request.LoggingEndpoint?.Url, stop);
            }
        }
        catch (Exception e)
        {
            await Console.Error.WriteLineAsync($"A worker failed: {e}");
        }

        _workers.TryRemove(request.WorkerId, out _);
    }

    /// <summary>Replaces the host's default lifetime, which would catch Ctrl+C and SIGTERM and keep them from ending the process.</summary>
    private sealed class PoolLifetime : IHostLifetime
    {
        public Task WaitForStartAsync(CancellationToken cancellationToken) => Task.CompletedTask;

        public Task StopAsync(CancellationToken cancellationToken) => Task.CompletedTask;
    }
}
