using System.Collections.Concurrent;
using System.Diagnostics.CodeAnalysis;
using JobServer.Harness.Bundles;
using JobServer.Harness.Environments;
using JobServer.Harness.Services;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Protocol;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness;

/// <summary>
/// One SDK harness, from its start until it is stopped or dies. Its <see cref="HarnessGroup"/> calls <see cref="StartAsync"/> and then
/// <see cref="RunToEndAsync"/>, once each. Any thread may call the other members.
/// </summary>
/// <remarks>
/// <see cref="Stop"/>, <see cref="OnDisconnected"/> and <see cref="Fail"/> only record why the harness ends, and the first reason
/// counts. <see cref="RunToEndAsync"/> does the work, on the thread pool, so those three are safe to call under any lock.
/// </remarks>
[SuppressMessage("Design", "CA1001", Justification = "Its token sources have no timers, and late calls may still read them.")]
internal sealed class SdkHarness
{
    private static readonly TimeSpan StartupWarningInterval = TimeSpan.FromSeconds(30);

    // These two wait for the operating system, so they are on the real clock.
    private static readonly TimeSpan ExitStatusTimeout = TimeSpan.FromSeconds(1);
    private static readonly TimeSpan OpenCallsTimeout = TimeSpan.FromSeconds(1);

    private readonly ConcurrentDictionary<long, RemoteBundle> _bundles = new();
    private readonly ConcurrentDictionary<Task, bool> _openCalls = new();
    private readonly TaskCompletionSource<Exception> _endReason = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly CancellationTokenSource _stopping = new();
    private readonly CancellationTokenSource _closed = new();
    private readonly IHarnessProcess _process;

    /// <summary>What the bundles of a harness that has ended fail with.</summary>
    private volatile Exception? _failure;
    private volatile StartupStep _startupStep;
    private bool _connected;

    public SdkHarness(HarnessContext job, HarnessLauncher launcher)
    {
        Job = job;
        Launcher = launcher;
        Control = new ControlChannel(this);
        Data = new DataChannel(this);
        ShortIds = new ShortIdResolver(Control);
        StartEnded = Task.WhenAny(Control.Connected, _endReason.Task);
        _process = launcher.CreateProcess(this);
    }

    /// <summary>The secret that admits this harness to the Fn API. It sends it in the worker_id header of each call.</summary>
    public string WorkerId { get; } = RandomIds.NewSecret();

    /// <summary>The secret in its instruction ids. SDKs show those ids to user code, so this one admits only a state stream.</summary>
    public string InstructionSecret { get; } = RandomIds.NewSecret();

    public HarnessContext Job { get; }

    public HarnessLauncher Launcher { get; }

    public ControlChannel Control { get; }

    public DataChannel Data { get; }

    public ShortIdResolver ShortIds { get; }

    /// <summary>The last lines of the harness's output and the last errors that it logged, which messages about it quote.</summary>
    public OutputTail Output { get; } = new();

    /// <summary>Completes when the harness has connected, or has ended without doing so.</summary>
    public Task StartEnded { get; }

    public bool IsAlive => !_endReason.Task.IsCompleted;

    /// <summary>How many bundles the harness has yet to answer, including abandoned ones.</summary>
    public int OpenBundles => _bundles.Count;

    /// <summary>Ends the control stream, which is how the Fn API asks a harness to exit.</summary>
    public CancellationToken Stopping => _stopping.Token;

    /// <summary>Ends all the other calls. They stay open longer than the control stream, so that a DoFn's teardown can still log.</summary>
    public CancellationToken Closed => _closed.Token;

    public static OperationCanceledException JobEnded() => new("The job's harnesses were stopped.");

    /// <summary>Starts the harness, and returns once it has opened its control stream.</summary>
    public async Task StartAsync()
    {
        Job.Registry.AddHarness(this);
        var preparing = Launcher.PrepareAsync();
        await Task.WhenAny(preparing, _endReason.Task);
        if (!IsAlive)
        {
            throw JobEnded();
        }

        await preparing;
        var problem = await StartProcessAndWaitAsync();
        if (problem is not null)
        {
            var failure = FailureException.Fatal(Describe(problem));
            _endReason.TrySetResult(failure);
            throw failure;
        }

        _connected = true;
    }

    /// <summary>Waits for the harness to be stopped or to die, fails what it was doing, and cleans up after it.</summary>
    public async Task RunToEndAsync()
    {
        // 1. Wait for a reason to end.
        if (!_connected)
        {
            Stop();
        }

        await Task.WhenAny(_endReason.Task, _process.Exit);
        OnDisconnected("it ended.");
        var reason = await _endReason.Task;
        var orderly = _connected && reason is OperationCanceledException && _bundles.IsEmpty;

        // 2. Fail all that waits for the harness.
        var failure = reason;
        if (reason is DisconnectedException)
        {
            failure = await ExplainLossAsync(reason.Message);
        }

        FailOpenWork(failure);

        // 3. Ask the harness to exit, and then make sure that it does.
        await _stopping.CancelAsync().ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        try
        {
            await _process.StopAsync(orderly);
        }
        catch (Exception e)
        {
            Job.Log.Warn(Describe($"could not be cleared up: {e.Message}"));
        }

        // 4. Refuse its new calls, and end those that are open.
        Job.Registry.RemoveHarness(this);
        await _closed.CancelAsync().ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await Task.WhenAll(_openCalls.Keys).WaitQuietlyAsync(OpenCallsTimeout);
        Data.Dispose();
    }

    /// <summary>Ends the harness because it is no longer needed.</summary>
    public void Stop() => _endReason.TrySetResult(JobEnded());

    /// <summary>Ends the harness because its control or data stream has ended.</summary>
    /// <param name="how">Completes the sentence "The SDK harness was lost: …".</param>
    public void OnDisconnected(string how) => _endReason.TrySetResult(new DisconnectedException(how));

    /// <summary>Ends the harness because of something that it did.</summary>
    /// <param name="problem">Completes the sentence "The SDK harness …".</param>
    public void Fail(Failure.Types.Kind kind, string problem) => _endReason.TrySetResult(new FailureException(kind, Describe(problem)));

    public void RecordStartupStep(StartupStep step)
    {
        // A pool may answer StartWorker only after its worker has gone further.
        if (step > _startupStep)
        {
            _startupStep = step;
        }
    }

    public void AddBundle(RemoteBundle bundle)
    {
        _bundles[bundle.InstructionNumber] = bundle;

        // FailOpenWork sets the failure and then reads the bundles. This does the reverse, so at least one of the two sees the other.
        if (_failure is { } failure)
        {
            bundle.OnHarnessEnded(failure);
        }
    }

    public void RemoveBundle(RemoteBundle bundle) => _bundles.TryRemove(bundle.InstructionNumber, out _);

    /// <returns>Null if the bundle has ended, or belongs to another harness.</returns>
    public RemoteBundle? FindBundle(long instructionNumber) => _bundles.GetValueOrDefault(instructionNumber);

    /// <summary>Lets a gRPC call send its status before the harness counts as gone.</summary>
    public async Task TrackCallAsync(Task call)
    {
        _openCalls[call] = true;
        try
        {
            await call;
        }
        finally
        {
            _openCalls.TryRemove(call, out _);
        }
    }

    /// <summary>Boot programs and SDKs print their worker id and instruction ids, whose secrets must not reach a log.</summary>
    public string Redact(string text) => text
        .Replace(WorkerId, "<worker id>", StringComparison.Ordinal)
        .Replace(InstructionIds.Suffix(InstructionSecret), "", StringComparison.Ordinal);

    /// <summary>Adds a line that the harness printed or logged to the job's messages, if the job's log level lets it through.</summary>
    public void ForwardLog(Severity severity, string text, string transformId = "", long? timeMillis = null)
    {
        if (!Job.IsLogged(severity) || Closed.IsCancellationRequested)
        {
            return;
        }

        Job.WriteLog(new LogLine
        {
            Time = timeMillis ?? Job.Time.GetUtcNow().ToUnixTimeMilliseconds(),
            Severity = severity,
            Text = Redact(text),
            Source = LogSources.Harness,
            TransformId = transformId,
        });
    }

    /// <returns>Null if the harness connected, and otherwise what went wrong.</returns>
    private async Task<string?> StartProcessAndWaitAsync()
    {
        var began = Job.Time.GetTimestamp();
        var timedOut = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        using var deadline = Job.Time.CreateTimer(_ => timedOut.TrySetResult(), null, Job.ConnectTimeout, Timeout.InfiniteTimeSpan);
        using var warnings = Job.Time.CreateTimer(_ => WarnOfSlowStart(began), null, StartupWarningInterval, StartupWarningInterval);
        _process.Start(Stopping);

        var first = await Task.WhenAny(Control.Connected, _process.Exit, _endReason.Task, timedOut.Task);
        if (first == Control.Connected)
        {
            return null;
        }

        if (first == timedOut.Task)
        {
            return $"did not connect within {Job.ConnectTimeout.TotalSeconds:0.###} s (--harness-timeout). {DescribeStartupStep()}";
        }

        if (first == _process.Exit)
        {
            var failure = $"could not start: {await _process.Exit}";
            return Launcher.StartAdvice is { } advice ? $"{failure}\n{advice}" : failure;
        }

        var reason = await _endReason.Task;
        return $"could not start: {reason.Message}";
    }

    private void FailOpenWork(Exception failure)
    {
        _failure = failure;

        // With no bundle to fail, nothing else would report that the harness died.
        if (_connected && _bundles.IsEmpty && failure is FailureException)
        {
            Job.Log.Warn(failure.Message);
        }

        foreach (var bundle in _bundles.Values)
        {
            bundle.OnHarnessEnded(failure);
        }

        Control.Close(failure);
    }

    private async Task<FailureException> ExplainLossAsync(string howItDisconnected)
    {
        // The streams break shortly before the exit status is known, and that status is the better explanation.
        if (Launcher.OwnsProcess)
        {
            await _process.Exit.WaitQuietlyAsync(ExitStatusTimeout);
        }

        var explanation = howItDisconnected;
        if (_process.Exit.IsCompletedSuccessfully)
        {
            explanation = await _process.Exit;
        }

        return new FailureException(Failure.Types.Kind.Lost, Describe($"was lost: {explanation}"));
    }

    /// <summary>Makes the message for a problem: it names the harness, quotes its last output, and holds none of its secrets.</summary>
    private string Describe(string problem) => Redact($"The SDK harness ({Launcher.Description}) {problem}{Output.Quote()}");

    private void WarnOfSlowStart(long began)
    {
        var elapsed = Job.Time.GetElapsedTime(began);
        Job.Log.Warn(
            $"Still waiting for the SDK harness ({Launcher.Description}) after {elapsed.TotalSeconds:0} s. {DescribeStartupStep()}");
    }

    private string DescribeStartupStep()
    {
        var fnApi = $"the Fn API at {Launcher.Address}";

        // A boot program may get through where its SDK does not, as they read proxy variables differently.
        var proxyAdvice = ProxyBypass.Advice(Launcher.Address);
        var advice = $"{proxyAdvice} If it is on another network, set --fn-api-host and --fn-api-advertised-host.";
        return _startupStep switch
        {
            StartupStep.Requested => $"The pool has not answered StartWorker, which gave it {fnApi}. {advice}",
            StartupStep.Started => $"It was started, but has not called {fnApi}. {advice}",
            StartupStep.Queued => "It waits while the harness of another job starts in the same pool.",
            StartupStep.Provisioned => $"It got its provision info from {fnApi}, but has not opened the control stream. {proxyAdvice}",
            _ => $"It fetched artifacts from {fnApi}, but has not opened the control stream. It may be installing them. {proxyAdvice}",
        };
    }

    /// <summary>A reason to end that still needs an explanation. It is never thrown.</summary>
    private sealed class DisconnectedException(string how) : Exception(how);
}
