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

/// <summary>An external worker pool whose harnesses run in this process.</summary>
public sealed class WorkerPool : BeamFnExternalWorkerPool.BeamFnExternalWorkerPoolBase, IAsyncDisposable
{
    private readonly ConcurrentDictionary<string, CancellationTokenSource> _workers = new();
    private readonly WebApplication _host;
    private readonly bool _provision;

    private WorkerPool(IPEndPoint endpoint, bool provision)
    {
        var builder = WebApplication.CreateEmptyBuilder(new());
        builder.WebHost.UseKestrelCore().ConfigureKestrel(kestrel => kestrel.Listen(endpoint, listen => listen.Protocols = HttpProtocols.Http2));
        builder.Services.AddRoutingCore().AddSingleton(this).AddSingleton<IHostLifetime, NoSignals>().AddGrpc();
        (_host, _provision) = (builder.Build(), provision);
        _host.MapGrpcService<WorkerPool>();
    }

    /// <summary>As <c>host:port</c>.</summary>
    public string Address => new Uri(_host.Urls.Single()).Authority;

    public int LiveWorkers => _workers.Count;

    /// <param name="endpoint">By default, a free port on loopback.</param>
    /// <param name="provision">Each worker first provisions itself and downloads its artifacts, as in a pool of containers.</param>
    public static async Task<WorkerPool> StartAsync(IPEndPoint? endpoint = null, bool provision = false)
    {
        // Bundles block on their streams, whose work is done by the thread pool.
        ThreadPool.GetMinThreads(out var threads, out var ports);
        ThreadPool.SetMinThreads(Math.Max(threads, 16), ports);
        var pool = new WorkerPool(endpoint ?? new(IPAddress.Loopback, 0), provision);
        await pool._host.StartAsync();
        return pool;
    }

    public override Task<StartWorkerResponse> StartWorker(StartWorkerRequest request, ServerCallContext context)
    {
        var stop = _workers[request.WorkerId] = new();
        _ = Task.Run(async () =>
        {
            try
            {
                await (_provision
                    ? Boot.RunAsync(request.WorkerId, request.ProvisionEndpoint.Url, Path.GetTempPath(), stop.Token)
                    : ScriptedHarness.RunAsync(request.WorkerId, request.ControlEndpoint.Url, request.LoggingEndpoint?.Url, stop.Token));
            }
            catch (Exception error)
            {
                await Console.Error.WriteLineAsync($"A worker failed: {error}");
            }

            _workers.TryRemove(request.WorkerId, out _);
        });
        return Task.FromResult(new StartWorkerResponse());
    }

    public override async Task<StopWorkerResponse> StopWorker(StopWorkerRequest request, ServerCallContext context)
    {
        await (_workers.GetValueOrDefault(request.WorkerId)?.CancelAsync() ?? Task.CompletedTask);
        return new();
    }

    /// <summary>Cuts off every harness, as if it had died.</summary>
    public void KillWorkers() => _workers.Values.ToList().ForEach(worker => _ = worker.CancelAsync());

    public async ValueTask DisposeAsync()
    {
        KillWorkers();
        await _host.StopAsync(new CancellationToken(canceled: true));
        await _host.DisposeAsync();
    }

    /// <summary>Leaves Ctrl+C and SIGTERM to end the process.</summary>
    private sealed class NoSignals : IHostLifetime
    {
        public Task WaitForStartAsync(CancellationToken cancellationToken) => Task.CompletedTask;

        public Task StopAsync(CancellationToken cancellationToken) => Task.CompletedTask;
    }
}
