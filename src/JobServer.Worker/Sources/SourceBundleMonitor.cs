using JobServer.Harness;
using JobServer.Model.Logging;
using JobServer.Model.Metrics;
using JobServer.Model.Sources;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;
using Microsoft.Extensions.Logging;

namespace JobServer.Worker.Sources;

/// <summary>
/// Polls one <see cref="SourceBundle"/> and makes it checkpoint, at the times that its <see cref="SourceTurn"/> gives. It warns
/// if the bundle then does not end. Any thread may call it, and its own work runs on a timer.
/// </summary>
internal sealed class SourceBundleMonitor(TaskDefinition task, SourceTurn turn, TimeProvider time, ILogger log) : IDisposable
{
    /// <summary>A timer cannot be set arbitrarily far ahead.</summary>
    private static readonly TimeSpan MaxTimerDelay = TimeSpan.FromMinutes(1);

    /// <summary>Guards the turn and every field.</summary>
    private readonly Lock _lock = new();
    private readonly List<Residual> _givenUp = [];

    private ITimer? _timer;
    private long _startedAt;
    private bool _isStopped;
    private bool _hasEnded;
    private bool _isPolling;
    private bool _isCheckpointing;
    private Task _checkpoint = Task.CompletedTask;
    private int _stallWarnings;

    /// <summary>Whether <see cref="Stop"/> has been called.</summary>
    public bool IsStopped => Volatile.Read(ref _isStopped);

    public TimeSpan Elapsed => _timer is null ? TimeSpan.Zero : time.GetElapsedTime(_startedAt);

    /// <param name="input">It must be complete.</param>
    public void Start(IRemoteBundle bundle, RetainedInput input)
    {
        lock (_lock)
        {
            _startedAt = time.GetTimestamp();
            _timer = time.CreateTimer(_ => OnTimer(bundle, input), null, Timeout.InfiniteTimeSpan, Timeout.InfiniteTimeSpan);
            SetTimer();
        }
    }

    /// <inheritdoc cref="SourceTurn.TryEndForRound"/>
    public bool TryEndForRound()
    {
        lock (_lock)
        {
            var isOver = turn.TryEndForRound(Elapsed);
            SetTimer();
            return isOver;
        }
    }

    /// <summary>Has the bundle checkpoint at once, or as soon as it starts.</summary>
    public void Stop()
    {
        lock (_lock)
        {
            _isStopped = true;
            turn.End(Elapsed);
            SetTimer();
        }
    }

    /// <summary>Call when the bundle has ended. A checkpoint may have succeeded although its response is not here yet.</summary>
    /// <returns>The work that the harness gave up.</returns>
    public List<Residual> WaitForCheckpoints(CancellationToken cancel)
    {
        Dispose();
        _checkpoint.WaitAsync(cancel).GetAwaiter().GetResult();
        return _givenUp;
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _hasEnded = true;
            _timer?.Dispose();
        }
    }

    /// <summary>The caller holds the lock. While a request to checkpoint is unanswered, only a stall warning can fall due.</summary>
    private void SetTimer()
    {
        if (_timer is null || _hasEnded)
        {
            return;
        }

        var delay = _isCheckpointing ? MaxTimerDelay : turn.NextDue - Elapsed;
        var millis = Math.Clamp(Math.Ceiling(delay.TotalMilliseconds), 0, MaxTimerDelay.TotalMilliseconds);
        _timer.Change(TimeSpan.FromMilliseconds(millis), Timeout.InfiniteTimeSpan);
    }

    private void OnTimer(IRemoteBundle bundle, RetainedInput input)
    {
        lock (_lock)
        {
            if (_hasEnded)
            {
                return;
            }

            if (turn.IsPollDue(Elapsed))
            {
                turn.AfterPoll(Elapsed);
                _ = PollAsync(bundle);
            }

            // A request that failed is kept, so that the bundle fails with it.
            if (!_isCheckpointing && turn.IsCheckpointDue(Elapsed))
            {
                _isCheckpointing = true;
                turn.End(Elapsed);
                _checkpoint = CheckpointAsync(bundle, input);
            }

            WarnIfStalled();
            SetTimer();
        }
    }

    /// <summary>It is called with the lock held. Nothing waits for it, since a harness may not answer.</summary>
    private async Task PollAsync(IRemoteBundle bundle)
    {
        if (_isPolling)
        {
            return;
        }

        _isPolling = true;
        var metrics = await bundle.ProgressAsync() ?? [];
        lock (_lock)
        {
            _isPolling = false;
            turn.OnProgress(Elapsed, SourceMetrics.HasDoneWork(task.Stage, metrics), SourceMetrics.CountElements(task.Stage, metrics));
            SetTimer();
        }
    }

    private async Task CheckpointAsync(IRemoteBundle bundle, RetainedInput input)
    {
        List<Residual> residuals = [];
        var elements = input.CountElements();
        if (elements > 0 && await bundle.TrySplitAsync(CheckpointRule.FractionToKeep, elements) is { } split)
        {
            residuals = input.TakeResiduals(split);
        }

        lock (_lock)
        {
            _givenUp.AddRange(residuals);
            _isCheckpointing = false;
            turn.AfterCheckpoint(Elapsed, gaveUpWork: residuals.Count > 0);
            SetTimer();
        }
    }

    /// <summary>Rounds go on without this restriction, so nothing else would show that it is stuck. The wait doubles each time.</summary>
    private void WarnIfStalled()
    {
        if (turn.EndedAt is not { } endedAt || task.Job.StallWarningMillis == 0)
        {
            return;
        }

        var stalledFor = Elapsed - endedAt;
        if (stalledFor.TotalMilliseconds < task.Job.StallWarningMillis << _stallWarnings)
        {
            return;
        }

        _stallWarnings++;
        log.Warn(
            $"A restriction of stage '{task.Stage.Name}' on {Environment.MachineName} has made no progress for " +
            $"{stalledFor.TotalSeconds:0} s. It was asked to checkpoint, and its bundle has not ended, so it holds the watermark back.");
    }
}
