using System.Collections.Concurrent;
using System.Net;
using System.Threading.Channels;
using Grpc.Core;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Server.Kestrel.Core;
using Microsoft.Extensions.DependencyInjection;

namespace JobServer.Harness.Tests.Support;

/// <summary>An external worker pool that starts nothing: it hands each request to the test.</summary>
internal sealed class FakeWorkerPool : BeamFnExternalWorkerPool.BeamFnExternalWorkerPoolBase, IAsyncDisposable
{
    private readonly Channel<StartWorkerRequest> _starts = System.Threading.Channels.Channel.CreateUnbounded<StartWorkerRequest>();
    private readonly WebApplication _host;

    private FakeWorkerPool(int port)
    {
        var builder = WebApplication.CreateEmptyBuilder(new());
        builder.WebHost.UseKestrelCore().ConfigureKestrel(
            kestrel => kestrel.Listen(IPAddress.Loopback, port, listen => listen.Protocols = HttpProtocols.Http2));
        builder.Services.AddRoutingCore().AddSingleton(this).AddGrpc();
        _host = builder.Build();
        _host.MapGrpcService<FakeWorkerPool>();
    }

    public string Address => new Uri(_host.Urls.Single()).Authority;

    /// <summary>Runs within StartWorker, and returns the error for its response.</summary>
    public Func<StartWorkerRequest, Task<string>> OnStart { get; set; } = _ => Task.FromResult("");

    public Func<Task> OnStop { get; set; } = () => Task.CompletedTask;

    public ConcurrentQueue<string> Started { get; } = new();

    public ConcurrentQueue<string> Stopped { get; } = new();

    public static async Task<FakeWorkerPool> StartAsync(int port = 0)
    {
        var pool = new FakeWorkerPool(port);
        await pool._host.StartAsync();
        return pool;
    }

    public Task<StartWorkerRequest> NextStartAsync() => _starts.Reader.ReadAsync().AsTask().WaitAsync(Eventually.Deadline);

    public override async Task<StartWorkerResponse> StartWorker(StartWorkerRequest request, ServerCallContext context)
    {
        Started.Enqueue(request.WorkerId);
        _starts.Writer.TryWrite(request);
        return new() { Error = await OnStart(request).WaitAsync(context.CancellationToken) };
    }

    public override async Task<StopWorkerResponse> StopWorker(StopWorkerRequest request, ServerCallContext context)
    {
        Stopped.Enqueue(request.WorkerId);
        await OnStop().WaitAsync(context.CancellationToken);
        return new();
    }

    public async ValueTask DisposeAsync()
    {
        await _host.StopAsync(new CancellationToken(canceled: true));
        await _host.DisposeAsync();
    }
}
