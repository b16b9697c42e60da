using System.Runtime.ExceptionServices;
using Google.Protobuf;
using JobServer.Harness.Services;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Monitoring;

namespace JobServer.Harness.Bundles;

/// <summary>One ProcessBundle instruction, from its request to its response and its last output.</summary>
/// <remarks>
/// <para>Five kinds of thread call it:</para>
/// <list type="number">
/// <item>The task's thread starts, writes, finishes and disposes it. Only this thread ever waits for the harness.</item>
/// <item>Any thread may ask for progress or a split, or cancel it.</item>
/// <item>The reader of the data stream calls <see cref="OnOutput"/>, and the readers of state streams call <see cref="State"/>.</item>
/// <item>The reader of the control stream calls <see cref="OnResponse"/>.</item>
/// <item>The harness's own task calls <see cref="OnHarnessEnded"/>, and timers may fail the harness.</item>
/// </list>
/// <para>
/// Its state is three facts, each of which is set once and so needs no lock: the response, the end of the output, and the first
/// failure. The first two travel on different streams and may come in either order.
/// </para>
/// <code>
/// running ── response without an error, and every output ended ──▶ succeeded
///    │
///    └────── error, handler's exception, lost harness, cancellation or Dispose ──▶ failed
/// </code>
/// <para>
/// A failure ends every wait at once, and no call to the handler starts after it. But the harness may still be running a failed bundle,
/// so the bundle stays in <see cref="SdkHarness"/>'s list until the harness has answered it or has ended.
/// </para>
/// </remarks>
internal sealed class RemoteBundle : IRemoteBundle
{
    /// <summary>How long an abandoned bundle may go on before it counts as stuck.</summary>
    internal static readonly TimeSpan AbandonedTimeout = TimeSpan.FromSeconds(30);

    /// <summary>
    /// Python queues this many entries for a bundle, and then stops reading the stream that all bundles share. See
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/worker/data_plane.py.
    /// </summary>
    private const int PythonQueueEntries = 5;

    private readonly SdkHarness _harness;
    private readonly PublishedDescriptor _descriptor;
    private readonly Func<Action> _addFinalizationHold;
    private readonly BundleInstructions _instructions;
    private readonly DataSender _sender;
    private readonly DataReceiver _receiver;
    private readonly Watchdog _watchdog;
    private readonly TaskCompletionSource _succeeded = new();
    private readonly CancellationTokenSource _failed = new();
    private CancellationTokenRegistration _cancellation;
    private volatile InstructionResponse? _response;
    private volatile ExceptionDispatchInfo? _failure;
    private volatile bool _splitRequested;
    private bool _disposed;

    /// <param name="addFinalizationHold">Keeps the harness from expiring until the action that it returns has run.</param>
    public RemoteBundle(
        SdkHarness harness, PublishedDescriptor descriptor, IHarnessRequestHandler handler, Func<Action> addFinalizationHold)
    {
        _harness = harness;
        _descriptor = descriptor;
        _addFinalizationHold = addFinalizationHold;
        InstructionNumber = harness.Job.Registry.NextInstructionNumber();
        var instructionId = InstructionIds.Format(InstructionNumber, harness.InstructionSecret);
        _instructions = new BundleInstructions(harness, instructionId, descriptor.SourceId);
        _sender = new DataSender(harness.Data.Outbox, descriptor, instructionId, harness.Launcher.Sdk);
        _receiver = new DataReceiver(descriptor, handler, Fail);
        State = new StateReceiver(handler, Fail);
        _watchdog = new Watchdog(harness.Job.Time);
    }

    public long InstructionNumber { get; }

    public StateReceiver State { get; }

    public IReadOnlyList<MonitoringInfo> FailureMetrics
    {
        get
        {
            if (_response is not { Error.Length: > 0, ProcessBundle: { } response })
            {
                return [];
            }

            return _harness.ShortIds.ResolveKnown(response.MonitoringInfos, response.MonitoringData);
        }
    }

    private bool IsRunning => _response is null && _failure is null;

    public void Start(IReadOnlyList<ProcessBundleRequest.Types.CacheToken> cacheTokens, CancellationToken cancel)
    {
        _harness.AddBundle(this);
        var request = new ProcessBundleRequest { ProcessBundleDescriptorId = _descriptor.Id, CacheTokens = { cacheTokens } };
        _harness.Control.Send(InstructionNumber, new InstructionRequest { ProcessBundle = request });
        _cancellation = cancel.Register(() => Fail(new OperationCanceledException(cancel)));
    }

    public void Write(ReadOnlySpan<byte> elements) => Write(DataSender.SourcePort, elements);

    public void WriteTimers(int family, ReadOnlySpan<byte> timers)
    {
        ArgumentOutOfRangeException.ThrowIfNegative(family);
        ArgumentOutOfRangeException.ThrowIfGreaterThanOrEqual(family, _descriptor.TimerFamilies.Length);
        Write(family, timers);
    }

    public BundleResult Finish()
    {
        _failure?.Throw();
        _sender.End();
        BlockOn(_succeeded.Task);

        var response = _response!.ProcessBundle;
        var metrics = _harness.ShortIds.ResolveAsync(response.MonitoringInfos, response.MonitoringData, _failed.Token);
        BlockOn(metrics);
        var release = response.RequiresFinalization ? _addFinalizationHold() : null;
        var finalize = release is null ? null : _instructions.CreateFinalizer(release);
        return new BundleResult(metrics.Result, response.ResidualRoots, finalize, release);
    }

    public async Task<IReadOnlyList<MonitoringInfo>?> ProgressAsync()
    {
        if (!_instructions.SupportsProgressAndSplits || !IsRunning)
        {
            return null;
        }

        try
        {
            return await _instructions.ProgressAsync(_failed.Token);
        }
        catch (Exception e) when (e is FailureException or OperationCanceledException)
        {
            // The task's thread reports the failure.
            return null;
        }
    }

    public async Task<ProcessBundleSplitResponse?> TrySplitAsync(
        double fractionOfRemainder, long inputElements, IReadOnlyList<long>? allowedPoints = null)
    {
        if (!_instructions.SupportsProgressAndSplits || !IsRunning)
        {
            return null;
        }

        _splitRequested = true;
        _sender.Flush();

        // The answer may follow the bundle's own response, and holds work that would otherwise be lost. So only a failure of the bundle
        // ends this wait quietly. If the bundle has succeeded and the harness then dies, the caller gets the exception.
        try
        {
            return await _instructions.SplitAsync(fractionOfRemainder, inputElements, allowedPoints ?? [], _failed.Token);
        }
        catch (Exception) when (_failure is not null)
        {
            return null;
        }
    }

    public void Dispose()
    {
        var wasDisposed = Interlocked.Exchange(ref _disposed, true);
        if (wasDisposed)
        {
            return;
        }

        _cancellation.Dispose();
        if (!_succeeded.Task.IsCompleted)
        {
            Fail(new OperationCanceledException("The bundle was abandoned."));
        }

        _receiver.CloseAndWait();
        State.CloseAndWait();
        if (_response is null && _harness.IsAlive)
        {
            Abandon();
        }
        else
        {
            LeaveHarness();
        }

        _sender.Dispose();
    }

    public void OnOutput(in ElementsEntry entry)
    {
        _receiver.Receive(entry);
        if (entry.IsLast)
        {
            TrySucceed();
        }
    }

    public void OnResponse(InstructionResponse response)
    {
        // The error is looked at first, because Go pairs it with a response of another kind. An earlier failure stays the one that counts.
        if (response.Error.Length > 0 || _failure is not null)
        {
            _response = response;
            LeaveHarness();
            Fail(new FailureException(Failure.Types.Kind.UserCode, _harness.Redact(response.Error)));
            return;
        }

        if (response.ProcessBundle is null)
        {
            throw new InvalidDataException("It answered a bundle with a response of another kind.");
        }

        // After a split, a harness stops at the split point and need not wait for the end of the input.
        if (!_sender.HasEnded && !_splitRequested)
        {
            throw new InvalidDataException("It said that a bundle was done before it had all the input.");
        }

        if (response.ProcessBundle.Elements is { } embeddedOutput)
        {
            _harness.Data.OnElements(embeddedOutput.ToByteArray());
        }

        // This is a full fence, as is the count of ended outputs. So of two threads that set one each, at least one sees both.
        Interlocked.Exchange(ref _response, response);
        if (!TrySucceed())
        {
            WatchForRestOfOutput();
        }
    }

    public void OnHarnessEnded(Exception cause)
    {
        LeaveHarness();
        Fail(cause);
    }

    private void Write(int target, ReadOnlySpan<byte> bytes)
    {
        _failure?.Throw();
        if (bytes.IsEmpty || _response is not null)
        {
            return;
        }

        if (_sender.WouldSend(bytes.Length))
        {
            BlockOn(_harness.Data.Outbox.WhenRoom());
        }

        _sender.Write(target, bytes);
    }

    /// <summary>Blocks until the task completes or the bundle fails, and throws the bundle's failure in preference to the task's.</summary>
    private void BlockOn(Task task)
    {
        try
        {
            if (!task.IsCompleted)
            {
                // Task.Wait would spin first, on a core that the harness needs.
                var completed = new ManualResetEventSlim(initialState: false, spinCount: 0);
                task.ConfigureAwait(false).GetAwaiter().UnsafeOnCompleted(completed.Set);
                completed.Wait(_failed.Token);
            }

            task.GetAwaiter().GetResult();
        }
        catch (Exception) when (_failure is not null)
        {
            // It is thrown below.
        }

        _failure?.Throw();
    }

    private bool TrySucceed()
    {
        if (_response is not { Error: "" } || !_receiver.AllOutputsEnded)
        {
            return false;
        }

        LeaveHarness();
        _succeeded.TrySetResult();
        return true;
    }

    private void Fail(Exception cause)
    {
        _receiver.Close();
        State.Close();
        var earlierFailure = Interlocked.CompareExchange(ref _failure, ExceptionDispatchInfo.Capture(cause), null);
        if (earlierFailure is null)
        {
            _failed.Cancel();
        }
    }

    /// <summary>Called when nothing more is expected of the harness for this bundle. Whatever it still sends is dropped.</summary>
    private void LeaveHarness()
    {
        _watchdog.Stop();
        _harness.RemoveBundle(this);
    }

    /// <summary>The output may be queued behind that of other bundles, so the wait lasts as long as any data keeps arriving.</summary>
    private void WatchForRestOfOutput()
    {
        var readsBefore = _harness.Data.Reads;
        _watchdog.Set(_harness.Job.ConnectTimeout, () =>
        {
            if (_harness.Data.Reads != readsBefore)
            {
                WatchForRestOfOutput();
                return;
            }

            _harness.Fail(Failure.Types.Kind.Lost, "said that a bundle was done, but never ended its output (--harness-timeout).");
        });
    }

    /// <summary>The Fn API cannot cancel a bundle. The nearest thing is to split off all its work and end its input.</summary>
    private void Abandon()
    {
        const string Stuck = "was stopped: a cancelled bundle is stuck in it, with input that holds up other bundles.";

        // The terminator that is about to be sent takes a place in the queue too.
        var mayFillQueue = _sender.PayloadEntries + 1 >= PythonQueueEntries;
        if (mayFillQueue)
        {
            _watchdog.Set(AbandonedTimeout, () => _harness.Fail(Failure.Types.Kind.Lost, Stuck));
        }

        if (_instructions.SupportsProgressAndSplits && _sender.PayloadEntries > 0)
        {
            _instructions.SplitOffAllWork();
        }

        _sender.Abandon();
    }
}
