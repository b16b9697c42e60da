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

/// <summary>The life of one harness: it starts, connects, runs bundles, and is stopped or dies.</summary>
[SuppressMessage("Design", "CA1001", Justification = "Its token sources have no timers, and late calls may still read them.")]
internal sealed class SdkHarness
{
    private static readonly TimeSpan Reminder = TimeSpan.FromSeconds(30);

    // These wait for the operating system, so they are on the real clock.
    private static readonly TimeSpan ExitNotice = TimeSpan.FromSeconds(1);
    private static readonly TimeSpan CallsEnd = TimeSpan.FromSeconds(1);

    private readonly ConcurrentDictionary<long, Bundle> _bundles = new();
    private readonly ConcurrentDictionary<Task, bool> _calls = new();
    private readonly TaskCompletionSource<Exception> _ending = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly CancellationTokenSource _stopping = new();
    private readonly CancellationTokenSource _closed = new();
    private readonly IRunningHarness _running;
    private volatile Exception? _verdict;
    private volatile StartupStep _step;
    private bool _connected;

    public SdkHarness(HarnessContext job, Launcher launcher)
    {
        Job = job;
        Launcher = launcher;
        Control = new ControlChannel(this);
        Data = new DataChannel(this);
        ShortIds = new ShortIds(Control);
        StartEnded = Task.WhenAny(Control.Connected, _ending.Task);
        _running = launcher.Create(this);
    }

    /// <summary>The secret that admits this harness to the Fn API.</summary>
    public string Id { get; } = Registry.NewSecret();

    /// <summary>The secret in its instruction ids, which admits only a state stream. SDKs show those ids to user code.</summary>
    public string InstructionSecret { get; } = Registry.NewSecret();

    public HarnessContext Job { get; }

    public Launcher Launcher { get; }

    public ControlChannel Control { get; }

    public DataChannel Data { get; }

    public ShortIds ShortIds { get; }

    /// <summary>The last lines of the harness's output, and the last errors that it logged.</summary>
    public OutputTail Output { get; } = new();

    /// <summary>Completes when the harness has connected, or has ended without doing so.</summary>
    public Task StartEnded { get; }

    public bool IsAlive => !_ending.Task.IsCompleted;

    /// <summary>Bundles that the harness has yet to answer, abandoned ones too.</summary>
    public int OpenBundles => _bundles.Count;

    /// <summary>Ends the control stream, which asks the harness to exit.</summary>
    public CancellationToken Stopping => _stopping.Token;

    /// <summary>Ends all other calls.</summary>
    public CancellationToken Closed => _closed.Token;

    public static OperationCanceledException JobEnded() => new("The job's harnesses were stopped.");

    /// <summary>Returns once the harness has connected.</summary>
    public async Task StartAsync()
    {
        Job.Registry.Harnesses[Id] = this;
        Job.Registry.InstructionSecrets[InstructionSecret] = this;
        var preparing = Launcher.PrepareAsync();
        await Task.WhenAny(preparing, _ending.Task);
        if (!IsAlive)
        {
            throw JobEnded();
        }

        await preparing;
        var began = Job.Time.GetTimestamp();
        var late = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        using var deadline = Job.Time.CreateTimer(_ => late.TrySetResult(), null, Job.ConnectTimeout, Timeout.InfiniteTimeSpan);
        using var reminder = Job.Time.CreateTimer(_ => Remind(began), null, Reminder, Reminder);
        var first = await Task.WhenAny(Control.Connected, _running.Start(Stopping), _ending.Task, late.Task);
        if (first == Control.Connected)
        {
            _connected = true;
            return;
        }

        var what = first == late.Task ? $"did not connect within {Job.ConnectTimeout.TotalSeconds:0.###} s (--harness-timeout). {Whereabouts()}"
            : first is Task<string> exit ? $"could not start: {await exit}"
            : $"could not start: {(await _ending.Task).Message}";
        var failure = FailureException.Fatal(Tell(what));
        _ending.TrySetResult(failure);
        throw failure;
    }

    /// <summary>Waits for the harness to be stopped or to die, fails what it was doing, and clears up after it.</summary>
    public async Task RunToEndAsync()
    {
        if (!_connected)
        {
            Stop();
        }

        await Task.WhenAny(_ending.Task, _running.Exit);
        _ending.TrySetResult(new Disconnection("it ended."));
        var cause = await _ending.Task;
        var orderly = _connected && cause is OperationCanceledException && _bundles.IsEmpty;
        _verdict = cause is Disconnection ? await ExplainAsync(cause.Message) : cause;
        if (_connected && _bundles.IsEmpty && _verdict is FailureException)
        {
            Job.Log.Warn(_verdict.Message);
        }

        foreach (var bundle in _bundles.Values)
        {
            bundle.OnHarnessEnded(_verdict);
        }

        Control.Close(_verdict);
        await _stopping.CancelAsync().ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        try
        {
            await _running.StopAsync(orderly);
        }
        catch (Exception e)
        {
            Job.Log.Warn(Tell($"could not be cleared up: {e.Message}"));
        }

        Job.Registry.PoolTurns.End(this);
        Job.Registry.Harnesses.TryRemove(Id, out _);
        Job.Registry.InstructionSecrets.TryRemove(InstructionSecret, out _);
        await _closed.CancelAsync().ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await Task.WhenAll(_calls.Keys).WaitAsync(CallsEnd).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        Data.Dispose();
    }

    public void Stop() => _ending.TrySetResult(JobEnded());

    /// <summary>A stream ended that must not.</summary>
    public void Disconnected(string how) => _ending.TrySetResult(new Disconnection(how));

    /// <summary>Gives the harness up for what it did, which completes the sentence "The SDK harness ...".</summary>
    public void Condemn(Failure.Types.Kind kind, string what) => _ending.TrySetResult(new FailureException(kind, Tell(what)));

    public void Reached(StartupStep step) => _step = step > _step ? step : _step;

    public void Add(Bundle bundle)
    {
        _bundles[bundle.Number] = bundle;
        if (_verdict is { } verdict)
        {
            bundle.OnHarnessEnded(verdict);
        }
    }

    public void Remove(Bundle bundle) => _bundles.TryRemove(bundle.Number, out _);

    public Bundle? Find(long number) => _bundles.GetValueOrDefault(number);

    /// <summary>Lets a call finish cleanly before the harness counts as gone.</summary>
    public async Task TrackAsync(Task call)
    {
        _calls[call] = true;
        try
        {
            await call;
        }
        finally
        {
            _calls.TryRemove(call, out _);
        }
    }

    /// <summary>Boot programs and SDKs print their worker id and instruction ids, whose secrets must not reach a log.</summary>
    public string Redact(string text) => text
        .Replace(Id, "<worker id>", StringComparison.Ordinal)
        .Replace(InstructionIds.Suffix(InstructionSecret), "", StringComparison.Ordinal);

    /// <summary>Passes on the harness's own words, if the job's log level wants them.</summary>
    public void Forward(Severity severity, string text, string transformId = "", long? time = null)
    {
        if (Job.Wants(severity) && !Closed.IsCancellationRequested)
        {
            var millis = time ?? Job.Time.GetUtcNow().ToUnixTimeMilliseconds();
            Job.Write(new LogLine { Time = millis, Severity = severity, Text = Redact(text), Source = LogSources.Harness, TransformId = transformId });
        }
    }

    private async Task<FailureException> ExplainAsync(string how)
    {
        // The streams break a moment before the exit status is known.
        if (Launcher.OwnsProcess)
        {
            await ((Task)_running.Exit).WaitAsync(ExitNotice).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }

        return new FailureException(Failure.Types.Kind.Lost, Tell($"was lost: {(_running.Exit.IsCompletedSuccessfully ? await _running.Exit : how)}"));
    }

    private string Tell(string what) => Redact($"The SDK harness ({Launcher.Description}) {what}{Output.Quote()}");

    private void Remind(long began) => Job.Log.Warn($"Still waiting for the SDK harness ({Launcher.Description}) after {Job.Time.GetElapsedTime(began).TotalSeconds:0} s. {Whereabouts()}");

    private string Whereabouts()
    {
        var address = $"the Fn API at {Launcher.Address}";

        // A boot program may get through where its SDK does not, as they read proxy variables differently.
        var proxyAdvice = ProxyBypass.Advice(Launcher.Address);
        var advice = $"{proxyAdvice} If it is on another network, set --fn-api-host and --fn-api-advertised-host.";
        return _step switch
        {
            StartupStep.Requested => $"The pool has not answered StartWorker, which gave it {address}. {advice}",
            StartupStep.Started => $"It was started, but has not called {address}. {advice}",
            StartupStep.Queued => "It waits while the harness of another job starts in the same pool.",
            StartupStep.Provisioned => $"It got its provision info from {address}, but has not opened the control stream. {proxyAdvice}",
            _ => $"It fetched artifacts from {address}, but has not opened the control stream. It may be installing them. {proxyAdvice}",
        };
    }

    private sealed class Disconnection(string how) : Exception(how);
}

/// <summary>How far a harness has come towards connecting.</summary>
internal enum StartupStep
{
    Requested,
    Started,
    Queued,
    Provisioned,
    FetchedArtifacts,
}
