using System.Net;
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

/// <summary>
/// Starts the harnesses of an EXTERNAL environment, by asking a worker pool that someone else runs. LOOPBACK is such an
/// environment too: its pool is in the client's process.
/// </summary>
internal sealed class ExternalLauncher : HarnessLauncher
{
    private static readonly TimeSpan PoolConnectTimeout = TimeSpan.FromSeconds(20);
    private static readonly TimeSpan TeardownTimeout = TimeSpan.FromMilliseconds(500);
    private static readonly TimeSpan StopWorkerTimeout = TimeSpan.FromSeconds(2);

    private readonly ExternalPayload _payload;
    private readonly Lazy<GrpcChannel> _channel;
    private readonly ResiliencePipeline _retryUntilReachable;

    public ExternalLauncher(HarnessContext job, Environment environment, Sdk sdk)
        : base(job, environment, sdk)
    {
        _payload = ExternalPayload.Parser.ParseFrom(environment.Payload);
        PoolAddress = _payload.Endpoint?.Url ?? "";
        _channel = new Lazy<GrpcChannel>(CreateChannel);

        // A pool in a sidecar may start a few seconds after its executor. These retries give it about ten.
        var retries = new RetryStrategyOptions
        {
            ShouldHandle = attempt => ValueTask.FromResult(IsFailureToConnect(attempt.Outcome.Exception)),
            BackoffType = DelayBackoffType.Exponential,
            Delay = TimeSpan.FromMilliseconds(100),
            MaxDelay = TimeSpan.FromSeconds(2),
            MaxRetryAttempts = 8,
        };
        _retryUntilReachable = new ResiliencePipelineBuilder { TimeProvider = job.Time }.AddRetry(retries).Build();
    }

    /// <summary>The host and port of the worker pool.</summary>
    public string PoolAddress { get; }

    public override string Description => $"worker pool at {PoolAddress}";

    public override string Address
    {
        get
        {
            if (Job.Variable(BeamVariables.WorkerPoolInDockerVm) is not null)
            {
                return Job.Listener.Address(fromDockerVm: true);
            }

            // The gRPC of Python and Node sends even loopback calls to a proxy, and the runner cannot set a client's no_proxy.
            // But a client that reached the job server by the name localhost has shown that this name works.
            var proxiesLoopback = Sdk is Sdk.Python or Sdk.TypeScript;
            if (proxiesLoopback && Job.Settings.ClientDialledLocalhost && Job.Listener.LocalhostAddress is { } localhost)
            {
                return localhost;
            }

            return base.Address;
        }
    }

    public override bool OwnsProcess => false;

    /// <summary>A stream that waited for a client which has exited would keep its checkpoint folder from that client's next run.</summary>
    public override bool MayRecover => !Job.Settings.PoolIsInClient;

    /// <summary>Each Go or Java worker takes over the logging of its whole process, so a pool of theirs runs only one for a job.</summary>
    public override int MaxHarnesses => Sdk is Sdk.Go or Sdk.Java ? 1 : Math.Max(1, Job.Settings.Parallelism);

    private BeamFnExternalWorkerPool.BeamFnExternalWorkerPoolClient Client => new(_channel.Value);

    public override Task PrepareAsync()
    {
        if (!Uri.TryCreate($"http://{PoolAddress}", UriKind.Absolute, out var uri) || uri.PathAndQuery != "/")
        {
            throw FailureException.Fatal($"The worker pool's address, '{PoolAddress}', is not a host and port. Check environment_config.");
        }

        return Task.CompletedTask;
    }

    public override IHarnessProcess CreateProcess(SdkHarness harness) => new PoolWorker(this, harness);

    public override ValueTask DisposeAsync()
    {
        if (_channel.IsValueCreated)
        {
            _channel.Value.Dispose();
        }

        return base.DisposeAsync();
    }

    private static bool IsFailureToConnect(Exception? e) =>
        e is RpcException { Status.DebugException: HttpRequestException cause }
        && cause.HttpRequestError is HttpRequestError.ConnectionError or HttpRequestError.NameResolutionError;

    private GrpcChannel CreateChannel()
    {
        // Given an HttpClient, the channel does not manage connections itself, which it would do with a back-off on the real clock.
        var handler = new SocketsHttpHandler { UseProxy = false, ConnectTimeout = PoolConnectTimeout };
        var options = new GrpcChannelOptions
        {
            HttpClient = new HttpClient(handler) { Timeout = Timeout.InfiniteTimeSpan },
            DisposeHttpClient = true,
        };
        return GrpcChannel.ForAddress($"http://{PoolAddress}", options);
    }

    private async Task<StartWorkerResponse> StartWorkerAsync(string workerId, CancellationToken stopping)
    {
        var endpoint = new ApiServiceDescriptor { Url = Address };
        var request = new StartWorkerRequest
        {
            WorkerId = workerId,
            ControlEndpoint = endpoint,
            LoggingEndpoint = endpoint,
            ArtifactEndpoint = endpoint,
            ProvisionEndpoint = endpoint,
            Params = { _payload.Params },
        };
        return await _retryUntilReachable.ExecuteAsync(
            async cancel => await Client.StartWorkerAsync(request, cancellationToken: cancel), stopping);
    }

    /// <summary>One worker of the pool. A pool does not report a worker's end, so only a failure to start completes its exit.</summary>
    private sealed class PoolWorker(ExternalLauncher launcher, SdkHarness harness) : IHarnessProcess
    {
        private readonly TaskCompletionSource<string> _exit = new(TaskCreationOptions.RunContinuationsAsynchronously);

        /// <summary>Whether the pool may have received StartWorker, and so must be sent StopWorker.</summary>
        private volatile bool _mayExist;

        public Task<string> Exit => _exit.Task;

        public void Start(CancellationToken stopping)
        {
            _mayExist = true;
            _ = StartAsync(stopping);
        }

        public async Task StopAsync(bool orderly)
        {
            // Python closes its data stream and then tears its DoFns down. A loopback client that saw DONE first would exit without that.
            if (orderly && launcher.Sdk == Sdk.Python)
            {
                await harness.Data.Ended.WaitQuietlyAsync(TeardownTimeout);
            }

            if (!_mayExist)
            {
                return;
            }

            try
            {
                var request = new StopWorkerRequest { WorkerId = harness.WorkerId };
                await launcher.Client.StopWorkerAsync(request, deadline: DateTime.UtcNow + StopWorkerTimeout);
            }
            catch (RpcException)
            {
                // This is usual, since a loopback pool ends with its client. Closing the control stream ends the worker in any case.
            }
        }

        private async Task StartAsync(CancellationToken stopping)
        {
            try
            {
                var response = await launcher.StartWorkerAsync(harness.WorkerId, stopping);
                if (response.Error.Length > 0)
                {
                    _exit.SetResult($"the pool was given the Fn API at {launcher.Address}, and answered: {response.Error}");
                    return;
                }

                harness.RecordStartupStep(StartupStep.Started);
            }
            catch (Exception e) when (!stopping.IsCancellationRequested)
            {
                OnStartFailed(e);
            }
            catch (Exception e) when (e is RpcException or OperationCanceledException or ObjectDisposedException)
            {
                // The harness was stopped while it was starting.
            }
        }

        private void OnStartFailed(Exception e)
        {
            if (e is not RpcException { Status: var status })
            {
                _exit.SetResult($"StartWorker failed: {e.Message}");
                return;
            }

            // A status has a DebugException if the client made it up, for want of an answer.
            var poolAnswered = status.StatusCode != StatusCode.Unavailable && status.DebugException is null;
            if (poolAnswered)
            {
                _exit.SetResult($"StartWorker failed: {status.StatusCode}, {status.Detail}");
                return;
            }

            _mayExist = false;
            var cause = status.DebugException?.GetBaseException() ?? e;
            _exit.SetResult(
                $"the pool cannot be reached from {Dns.GetHostName()}: {cause.Message}. "
                + "A pool must be running where every worker can reach it; "
                + "LOOPBACK works only if the workers are on the client's machine.");
        }
    }
}
