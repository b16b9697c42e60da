using JobServer.Harness;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>A bundle, with a watcher that follows its progress and splits it: to checkpoint a source, or to share the work.</summary>
internal sealed class RunningBundle : IDisposable
{
    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(100);
    private static readonly TimeSpan QuickTick = TimeSpan.FromMilliseconds(10);

    /// <summary>Less work than this is not worth another task.</summary>
    private static readonly TimeSpan ShareAfter = TimeSpan.FromMilliseconds(500);

    private readonly Attempt _attempt;
    private readonly CheckpointRule? _checkpoint;
    private readonly IRemoteBundle _bundle;
    private readonly SplitInput _input;
    private readonly BundleProgress _progress;
    private readonly PeriodicTimer _ticks;
    private readonly long _started;
    private readonly Task _watcher;
    private readonly Lock _lock = new();
    private volatile bool _allWritten;
    private bool _disposed;
    private TimeSpan _nextSplit;
    private TimeSpan _backOff = ShareAfter;

    public RunningBundle(Attempt attempt, BundleHandler handler, CheckpointRule? checkpoint, long? inputWatermark)
    {
        (_attempt, _checkpoint) = (attempt, checkpoint);
        var program = attempt.Stage.BundleDescriptor;
        _bundle = attempt.Harness(program.EnvironmentId).StartBundle(program, handler.CacheTokens(), handler, attempt.Cancel);
        _input = new SplitInput(attempt, inputWatermark);
        _progress = new BundleProgress(attempt, _bundle);
        _started = attempt.Time.GetTimestamp();
        _nextSplit = checkpoint?.After ?? ShareAfter;
        _ticks = new PeriodicTimer(NextTick(TimeSpan.Zero), attempt.Time);
        _watcher = WatchAsync();
    }

    public long Bytes { get; private set; }

    /// <summary>The harness takes its input slowly while a slot has nothing to do.</summary>
    public bool SlowWhileSlotIdle { get; private set; }

    public void Write(ReadOnlySpan<byte> elements)
    {
        _input.Add(elements);
        Bytes += elements.Length;
        _bundle.Write(elements);
    }

    public void WriteTimers(int family, ReadOnlySpan<byte> timers) => _bundle.WriteTimers(family, timers);

    /// <summary>For a stage that keeps keys together: the elements written so far may be parted from those to come.</summary>
    public void AllowSplitHere() => _input.StartKeyGroup();

    public void ForbidSplits() => _input.Forget();

    public void Finish()
    {
        _allWritten = true;
        var result = _bundle.Finish();

        // A split may have succeeded although its answer is not here yet.
        _ticks.Dispose();
        _progress.Stop();
        _watcher.WaitAsync(_attempt.Cancel).GetAwaiter().GetResult();
        _attempt.AddMetrics(result.Metrics);
        _attempt.Report.Residuals.Add(result.Residuals.Select(_input.ResidualOf));
        if (result.Finalize is not null)
        {
            _attempt.Finalizers.Add(result.Finalize);
        }
    }

    public void Dispose()
    {
        _ticks.Dispose();
        _progress.Stop();
        _attempt.AddMetrics(_bundle.FailureMetrics);
        _bundle.Dispose();
        lock (_lock)
        {
            _disposed = true;
            _input.Dispose();
        }
    }

    private TimeSpan NextTick(TimeSpan elapsed) =>
        _checkpoint is { Elements: > 0 } ? QuickTick : TimeSpan.FromTicks(Math.Clamp((_nextSplit - elapsed).Ticks, QuickTick.Ticks, Tick.Ticks));

    private async Task WatchAsync()
    {
        while (await _ticks.WaitForNextTickAsync())
        {
            var elapsed = _attempt.Time.GetElapsedTime(_started);
            _progress.Poll(elapsed, Bytes, eagerly: _checkpoint is { Elements: > 0 });
            if (_checkpoint is not null)
            {
                var full = _checkpoint.Elements > 0 && _progress.SourceElements >= _checkpoint.Elements;
                if (_allWritten && (full || elapsed >= _nextSplit))
                {
                    var residuals = await SplitAsync(0);
                    _attempt.Report.Residuals.Add(residuals);
                    _nextSplit = elapsed + (residuals.Count > 0 ? ShareAfter : 2 * QuickTick);
                }

                TrySetPeriod(NextTick(_attempt.Time.GetElapsedTime(_started)));
            }
            else if (elapsed >= _nextSplit && IsWorthSharing(elapsed))
            {
                await ShareAsync(elapsed);
            }
        }
    }

    private bool IsWorthSharing(TimeSpan elapsed) =>
        _attempt.Stage.Splittable is not { Finalizes: true }
        && !(SharesOneCore && _progress.KeepsInterpreterBusy(elapsed))
        && elapsed - _progress.WorkingSince >= (_attempt.Spec.HasHandOffAfterMillis ? TimeSpan.FromMilliseconds(_attempt.Spec.HandOffAfterMillis) : ShareAfter);

    /// <summary>On a cluster the work would go to another worker's harness.</summary>
    private bool SharesOneCore => !_attempt.Spec.HasHandOffAfterMillis && PythonProcesses.IsSingleProcess(_attempt.Worker.Job, _attempt.Stage);

    private void TrySetPeriod(TimeSpan period)
    {
        try
        {
            _ticks.Period = period;
        }
        catch (ObjectDisposedException)
        {
            // The bundle has just ended, and so will the loop.
        }
    }

    private async Task ShareAsync(TimeSpan elapsed)
    {
        using var slot = _attempt.Host.TryBorrowSlot();
        if (slot is null && !_attempt.Spec.HasHandOffAfterMillis)
        {
            return;
        }

        if (!_allWritten || !_input.CanSplit)
        {
            SlowWhileSlotIdle |= Bytes < SplitInput.MaxBytes * elapsed.TotalSeconds;
            return;
        }

        if (MightGiveBackEverything(elapsed))
        {
            return;
        }

        var residuals = await SplitAsync(slot is null ? 0 : 0.5);
        _backOff = residuals.Count > 0 ? ShareAfter : TimeSpan.FromTicks(Math.Min(_backOff.Ticks * 2, ShareAfter.Ticks * 20));
        _nextSplit = elapsed + _backOff;
        if (residuals.Count > 0)
        {
            var handOff = new HandOff { Id = Guid.NewGuid().ToString("N"), Residuals = { residuals } };
            _attempt.Report.HandOffs.Add(handOff);
            _attempt.Worker.Events(new WorkerEvent { HandOff = new HandOffNotice { Step = _attempt.Spec.Step, HandOff = handOff } });
        }
    }

    /// <summary>
    /// Until a DoFn has claimed some of its only restriction, a split can take all of it. The next task would start from nothing, and be
    /// split in the same way, so a DoFn that is slow to its first claim would never get further.
    /// </summary>
    private bool MightGiveBackEverything(TimeSpan elapsed)
    {
        if (_attempt.Stage.Splittable is null || elapsed - _progress.ClaimingSince >= ShareAfter)
        {
            return false;
        }

        lock (_lock)
        {
            return _disposed || _input.Count < 2;
        }
    }

    private async Task<List<Residual>> SplitAsync(double fraction)
    {
        int count;
        List<long>? allowedPoints;
        lock (_lock)
        {
            if (_disposed)
            {
                return [];
            }

            count = _input.Count;
            allowedPoints = _input.AllowedSplitPoints();
        }

        // To a harness, an empty list would allow every point.
        if (count == 0 || allowedPoints is { Count: 0 })
        {
            return [];
        }

        var split = await _bundle.TrySplitAsync(fraction, count, allowedPoints);
        lock (_lock)
        {
            return split is null || _disposed ? [] : _input.Take(split);
        }
    }
}
