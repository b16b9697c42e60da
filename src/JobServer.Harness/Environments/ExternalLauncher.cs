using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using Polly;
using Polly.Retry;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Harness.Environments;

/// <summary>EXTERNAL, and so LOOPBACK: a worker pool that someone else runs starts the harness.</summary>
internal sealed class ExternalLauncher : Launcher
{
    private static readonly TimeSpan WindDown = TimeSpan.FromMilliseconds(500);
    private static readonly TimeSpan StopTimeout = TimeSpan.FromSeconds(2);

    private readonly ExternalPayload _payload;
    private readonly string _url;
    private readonly Lazy<GrpcChannel> _channel;
    private readonly ResiliencePipeline _retry;

    public ExternalLauncher(HarnessContext job, Environment environment, Sdk sdk)
        : base(job, environment, sdk)
    {
        _payload = ExternalPayload.Parser.ParseFrom(environment.Payload);
        _url = _payload.Endpoint?.Url ?? "";
        _channel = new(Connect);

        // A pool in a sidecar may be a few seconds behind its executor. This gives it about ten.
        _retry = new ResiliencePipelineBuilder { TimeProvider = job.Time }.AddRetry(new RetryStrategyOptions
        {
            ShouldHandle = attempt => ValueTask.FromResult(
                attempt.Outcome.Exception is RpcException { Status.DebugException: HttpRequestException { HttpRequestError: HttpRequestError.ConnectionError or HttpRequestError.NameResolutionError } }),
            BackoffType = DelayBackoffType.Exponential,
            Delay = TimeSpan.FromMilliseconds(100),
            MaxDelay = TimeSpan.FromSeconds(2),
            MaxRetryAttempts = 8,
        }).Build();
    }

    public string Url => _url;

    public override string Description => $"worker pool at {_url}";

    public override string Address
    {
        get
        {
            if (Job.Variable("BEAM_WORKER_POOL_IN_DOCKER_VM") is not null)
            {
                return Job.Listener.Address(fromDockerVm: true);
            }

            // Their gRPC proxies loopback too, and we cannot set a client's variables. But the name by which it reached the server works.
            if (Job.Settings.ClientDialledLocalhost && Sdk is Sdk.Python or Sdk.TypeScript && Job.Listener.LocalhostAddress is { } named)
            {
                return named;
            }

            return base.Address;
        }
    }

    public override bool OwnsProcess => false;

    /// <summary>Each Go or Java worker takes over the logging of its whole process.</summary>
    public override int MaxHarnesses => Sdk is Sdk.Go or Sdk.Java ? 1 : Math.Max(1, Job.Settings.Parallelism);

    private BeamFnExternalWorkerPool.BeamFnExternalWorkerPoolClient Client => new(_channel.Value);

    public override Task PrepareAsync() => Uri.TryCreate($"http://{_url}", UriKind.Absolute, out var uri) && uri.PathAndQuery == "/"
        ? Task.CompletedTask
        : throw FailureException.Fatal($"The worker pool's address, '{_url}', is not a host and port. Check environment_config.");

    public override IRunningHarness Create(SdkHarness harness) => new Worker(this, harness);

    public override ValueTask DisposeAsync()
    {
        if (_channel.IsValueCreated)
        {
            _channel.Value.Dispose();
        }

        return base.DisposeAsync();
    }

    private GrpcChannel Connect() => GrpcChannel.ForAddress($"http://{_url}", new GrpcChannelOptions
    {
        // An HttpClient keeps the channel from managing connections itself, with a back-off on the real clock.
        HttpClient = new HttpClient(new SocketsHttpHandler { UseProxy = false, ConnectTimeout = TimeSpan.FromSeconds(20) }) { Timeout = Timeout.InfiniteTimeSpan },
        DisposeHttpClient = true,
    });

    private sealed class Worker(ExternalLauncher pool, SdkHarness harness) : IRunningHarness
    {
        private readonly TaskCompletionSource<string> _exit = new(TaskCreationOptions.RunContinuationsAsynchronously);
        private volatile bool _mayExist;

        public Task<string> Exit => _exit.Task;

        public Task<string> Start(CancellationToken stopping)
        {
            _mayExist = true;
            _ = StartAsync(stopping);
            return Exit;
        }

        public async Task StopAsync(bool orderly)
        {
            // Python closes its data stream and then tears its DoFns down. A loopback client that heard DONE first would exit without that.
            if (orderly && pool.Sdk == Sdk.Python)
            {
                await harness.Data.Ended.WaitAsync(WindDown).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            }

            try
            {
                if (_mayExist)
                {
                    await pool.Client.StopWorkerAsync(new StopWorkerRequest { WorkerId = harness.Id }, deadline: DateTime.UtcNow + StopTimeout);
                }
            }
            catch (RpcException)
            {
                // A loopback pool goes with its client. Closing the control stream ends the worker in any case.
            }
        }

        private async Task StartAsync(CancellationToken stopping)
        {
            var endpoint = new ApiServiceDescriptor { Url = pool.Address };
            var request = new StartWorkerRequest
            {
                WorkerId = harness.Id,
                ControlEndpoint = endpoint,
                LoggingEndpoint = endpoint,
                ArtifactEndpoint = endpoint,
                ProvisionEndpoint = endpoint,
                Params = { pool._payload.Params },
            };
            try
            {
                var response = await pool._retry.ExecuteAsync(async cancel => await pool.Client.StartWorkerAsync(request, cancellationToken: cancel), stopping);
                if (response.Error.Length > 0)
                {
                    _exit.SetResult($"the pool was given the Fn API at {pool.Address}, and answered: {response.Error}");
                    return;
                }

                harness.Reached(StartupStep.Started);
            }
            catch (Exception e) when (!stopping.IsCancellationRequested)
            {
                var unreachable = e is RpcException { StatusCode: StatusCode.Unavailable } or RpcException { Status.DebugException: not null };
                _mayExist = !unreachable;
                _exit.SetResult(unreachable
                    ? $"the pool cannot be reached from {System.Net.Dns.GetHostName()}: {(((RpcException)e).Status.DebugException?.GetBaseException() ?? e).Message}. "
                        + "A pool must be running where every worker can reach it; LOOPBACK works only if the workers are on the client's machine."
                    : $"StartWorker failed: {(e is RpcException rpc ? $"{rpc.StatusCode}, {rpc.Status.Detail}" : e.Message)}");
            }
            catch (Exception e) when (e is RpcException or OperationCanceledException or ObjectDisposedException)
            {
                // Stopped while starting.
            }
        }
    }
}
