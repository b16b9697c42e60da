using System.Runtime.ExceptionServices;
using Google.Protobuf;
using JobServer.Harness.Services;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Bundles;

/// <summary>One ProcessBundle instruction, from its request to its response and last output.</summary>
internal sealed class Bundle : IRemoteBundle
{
    /// <summary>How long an abandoned bundle may go on, before it counts as stuck.</summary>
    internal static readonly TimeSpan AbandonedGrace = TimeSpan.FromSeconds(30);

    /// <summary>Python queues this many entries for a bundle, and then stops reading the stream that all bundles share.</summary>
    private const int MinQueue = 5;

    private readonly Lock _lock = new();
    private readonly SdkHarness _harness;
    private readonly BoundProgram _program;
    private readonly Func<Action> _holdForFinalization;
    private readonly BundleInput _input;
    private readonly BundleOutput _output;
    private readonly string _id;
    private readonly TaskCompletionSource _done = new();
    private readonly CancellationTokenSource _failed = new();
    private CancellationTokenRegistration _cancellation;
    private volatile InstructionResponse? _response;
    private volatile ExceptionDispatchInfo? _failure;
    private volatile bool _splitAsked;
    private ITimer? _watch;
    private bool _released;
    private int _disposed;

    public Bundle(SdkHarness harness, BoundProgram program, IHarnessRequestHandler handler, Func<Action> holdForFinalization)
    {
        (_harness, _program, _holdForFinalization) = (harness, program, holdForFinalization);
        Number = harness.Job.Registry.NextInstruction();
        _id = InstructionIds.Format(Number, harness.InstructionSecret);
        _input = new BundleInput(harness.Data.Outbox, program, _id, harness.Launcher.Sdk);
        _output = new BundleOutput(program, handler, Fail);
    }

    public long Number { get; }

    public IReadOnlyList<MonitoringInfo> FailureMetrics =>
        _response is { Error.Length: > 0, ProcessBundle: { } sent } ? _harness.ShortIds.ResolveKnown(sent.MonitoringInfos, sent.MonitoringData) : [];

    private bool CanBeAsked => _harness.Launcher.Sdk != Sdk.TypeScript && _response is null && _failure is null;

    public void Start(IReadOnlyList<ProcessBundleRequest.Types.CacheToken> cacheTokens, CancellationToken cancel)
    {
        _harness.Add(this);
        var request = new ProcessBundleRequest { ProcessBundleDescriptorId = _program.DescriptorId, CacheTokens = { cacheTokens } };
        _harness.Control.Send(Number, new InstructionRequest { ProcessBundle = request });
        _cancellation = cancel.Register(() => Fail(new OperationCanceledException(cancel)));
    }

    public void Write(ReadOnlySpan<byte> elements) => Write(BundleInput.Elements, elements);

    public void WriteTimers(int family, ReadOnlySpan<byte> timers)
    {
        ArgumentOutOfRangeException.ThrowIfGreaterThanOrEqual((uint)family, (uint)_program.Timers.Length, nameof(family));
        Write(family, timers);
    }

    public BundleResult Finish()
    {
        _failure?.Throw();
        _input.End();
        Wait(_done.Task);
        var response = _response!.ProcessBundle;
        var metrics = _harness.ShortIds.ResolveAsync(response.MonitoringInfos, response.MonitoringData, _failed.Token);
        Wait(metrics);
        return new BundleResult(metrics.Result, response.ResidualRoots, response.RequiresFinalization ? Finalizer(_harness, _id, _holdForFinalization()) : null);
    }

    public async Task<IReadOnlyList<MonitoringInfo>?> ProgressAsync()
    {
        try
        {
            var request = new InstructionRequest { ProcessBundleProgress = new ProcessBundleProgressRequest { InstructionId = _id } };
            if (!CanBeAsked || await _harness.Control.CallAsync(request, _failed.Token) is not { Error: "", ProcessBundleProgress: { } progress })
            {
                return null;
            }

            // Java answers with nothing for a bundle that it does not know.
            return await _harness.ShortIds.ResolveAsync(progress.MonitoringInfos, progress.MonitoringData, _failed.Token) is { Count: > 0 } infos ? infos : null;
        }
        catch (Exception e) when (e is FailureException or OperationCanceledException)
        {
            return null;
        }
    }

    public async Task<ProcessBundleSplitResponse?> TrySplitAsync(
        double fractionOfRemainder, long inputElements, IReadOnlyList<long>? allowedPoints = null)
    {
        if (!CanBeAsked)
        {
            return null;
        }

        _splitAsked = true;
        _input.Flush();

        // The answer may follow the bundle's own response, and holds work that would be lost. So only a failure ends this wait,
        // and if the bundle has succeeded meanwhile, the caller must hear of that failure here.
        InstructionResponse response;
        try
        {
            response = await _harness.Control.CallAsync(SplitRequest(fractionOfRemainder, inputElements, allowedPoints ?? []), _failed.Token);
        }
        catch (Exception) when (_failure is not null)
        {
            return null;
        }

        if (response is not { Error: "", ProcessBundleSplit: { } split } || split.ChannelSplits.Count + split.ResidualRoots.Count == 0)
        {
            return null;
        }

        // Java leaves the id out.
        foreach (var channel in split.ChannelSplits.Where(channel => channel.TransformId.Length == 0))
        {
            channel.TransformId = _program.SourceId;
        }

        return split;
    }

    public void Dispose()
    {
        if (Interlocked.Exchange(ref _disposed, 1) != 0)
        {
            return;
        }

        _cancellation.Dispose();
        if (!_done.Task.IsCompleted)
        {
            Fail(new OperationCanceledException("The bundle was abandoned."));
        }

        _output.ShutAndWait();
        if (_response is null && _harness.IsAlive)
        {
            Abandon();
        }
        else
        {
            Release();
        }

        _input.Dispose();
    }

    public void OnOutput(bool isTimers, ReadOnlySpan<byte> transform, ReadOnlySpan<byte> family, ReadOnlySpan<byte> payload, bool isLast)
    {
        _output.OnData(isTimers, transform, family, payload, isLast);
        if (isLast)
        {
            TryComplete();
        }
    }

    public bool OnState(StateRequest.RequestOneofCase kind, StateKey key, ReadOnlySpan<byte> argument, ByteBuffer page, out byte[]? token) =>
        _output.OnState(kind, key, argument, page, out token);

    public void OnResponse(InstructionResponse response)
    {
        // The error comes first: Go pairs it with a response of another kind.
        if (response.Error.Length > 0 || _failure is not null)
        {
            _response = response;
            Release();
            Fail(new FailureException(Failure.Types.Kind.UserCode, _harness.Redact(response.Error)));
            return;
        }

        if (response.ProcessBundle is null || !(_input.Ended || _splitAsked))
        {
            throw new InvalidDataException(response.ProcessBundle is null
                ? "It answered a bundle with a response of another kind."
                : "It said that a bundle was done before it had all the input.");
        }

        if (response.ProcessBundle.Elements is { } embedded)
        {
            _harness.Data.OnElements(embedded.ToByteArray());
        }

        Interlocked.Exchange(ref _response, response);
        if (!TryComplete())
        {
            WatchTrailingOutput(_harness.Data.Reads);
        }
    }

    public void OnHarnessEnded(Exception cause)
    {
        Release();
        Fail(cause);
    }

    private static Func<CancellationToken, Task> Finalizer(SdkHarness harness, string id, Action release) => async cancel =>
    {
        try
        {
            var response = await harness.Control.CallAsync(new InstructionRequest { FinalizeBundle = new FinalizeBundleRequest { InstructionId = id } }, cancel);
            if (response.Error.Length > 0)
            {
                throw new FailureException(Failure.Types.Kind.UserCode, harness.Redact(response.Error));
            }
        }
        finally
        {
            release();
        }
    };

    private void Write(int target, ReadOnlySpan<byte> bytes)
    {
        _failure?.Throw();
        if (bytes.IsEmpty || _response is not null)
        {
            return;
        }

        if (_input.WouldSend(bytes.Length))
        {
            Wait(_harness.Data.Outbox.Room);
        }

        _input.Write(target, bytes);
    }

    private void Wait(Task task)
    {
        try
        {
            if (!task.IsCompleted)
            {
                // Task.Wait would spin first, on a core that the harness needs.
                var done = new ManualResetEventSlim(initialState: false, spinCount: 0);
                task.ConfigureAwait(false).GetAwaiter().UnsafeOnCompleted(done.Set);
                done.Wait(_failed.Token);
            }

            task.GetAwaiter().GetResult();
        }
        catch (Exception) when (_failure is not null)
        {
            // The bundle's own failure says more.
        }

        _failure?.Throw();
    }

    private bool TryComplete()
    {
        if (_response is not { Error: "" } || !_output.Complete)
        {
            return false;
        }

        Release();
        _done.TrySetResult();
        return true;
    }

    private void Fail(Exception cause)
    {
        _output.Shut();
        if (Interlocked.CompareExchange(ref _failure, ExceptionDispatchInfo.Capture(cause), null) is null)
        {
            _failed.Cancel();
        }
    }

    /// <summary>The harness owes nothing more for this bundle.</summary>
    private void Release()
    {
        lock (_lock)
        {
            _released = true;
            _watch?.Dispose();
        }

        _harness.Remove(this);
    }

    private void Watch(TimeSpan delay, Action expired)
    {
        lock (_lock)
        {
            _watch?.Dispose();
            _watch = _released ? null : _harness.Job.Time.CreateTimer(_ => expired(), null, delay, Timeout.InfiniteTimeSpan);
        }
    }

    private void WatchTrailingOutput(long reads) => Watch(_harness.Job.ConnectTimeout, () =>
    {
        if (_harness.Data.Reads != reads)
        {
            WatchTrailingOutput(_harness.Data.Reads);
            return;
        }

        _harness.Condemn(Failure.Types.Kind.Lost, "said that a bundle was done, but never ended its output (--harness-timeout).");
    });

    /// <summary>The Fn API cannot cancel a bundle. The nearest thing is to split off all its work and end its input.</summary>
    private void Abandon()
    {
        if (_input.Entries >= MinQueue - 1)
        {
            Watch(AbandonedGrace, () => _harness.Condemn(Failure.Types.Kind.Lost, "was stopped: a cancelled bundle is stuck in it, with input that holds up other bundles."));
        }

        if (_harness.Launcher.Sdk != Sdk.TypeScript && _input.Entries > 0)
        {
            _harness.Control.Send(_harness.Job.Registry.NextInstruction(), SplitRequest(0, 0, []));
        }

        _input.Abandon();
    }

    private InstructionRequest SplitRequest(double fractionOfRemainder, long inputElements, IReadOnlyList<long> allowedPoints) => new()
    {
        ProcessBundleSplit = new ProcessBundleSplitRequest
        {
            InstructionId = _id,
            DesiredSplits =
            {
                [_program.SourceId] = new()
                {
                    FractionOfRemainder = fractionOfRemainder,
                    EstimatedInputElements = inputElements,
                    AllowedSplitPoints = { allowedPoints },
                },
            },
        },
    };
}
