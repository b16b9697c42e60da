using System.Runtime.ExceptionServices;
using JobServer.Model.Sources;
using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Sources;

/// <summary>
/// Reads one restriction of an unbounded source, bundle after bundle, and outlives the tasks that come for its output. So a
/// bundle that blocks holds up no round, and the source is read while the later stages run. Any thread may call it.
/// </summary>
/// <remarks>
/// The reader has no say in what counts. It only does early what the next task would do:
/// <code>
/// 1. A task brings the restriction as the coordinator has it (Visit). If the reader has read on from something else, because
///    an earlier attempt did not count, it discards that and starts again from the task's restriction.
/// 2. The task waits a little, and takes the results of the bundles that have ended (Take). They become its attempt's, and
///    the attempt reports the restriction that those bundles left. A bundle that is still running is left for a later task.
/// 3. The reader starts further bundles for one batch interval, if the source has a backlog. Then it waits for a task.
/// </code>
/// If no task ever comes, as when the next one runs on another executor, the results are those of an attempt that failed.
/// </remarks>
internal sealed class RestrictionReader(string id, ReaderHarness harness, IReaderThreads threads, SharedResources shared) : IDisposable
{
    /// <summary>Guards every field.</summary>
    private readonly Lock _lock = new();
    private readonly ReadAheadPolicy _policy = new();

    private ReadRequest _request = null!;
    private ReaderVisit _visit = new();

    /// <summary>The restriction that the next task must bring. <see cref="_results"/> were read from it.</summary>
    private Residual? _reported;
    private ReadResults _results = new(shared.Scratch);
    private SourceBundle? _running;
    private ITimer? _resumeTimer;

    /// <summary>These two are measured from <see cref="_createdAt"/>.</summary>
    private TimeSpan _readUntil;
    private TimeSpan _resumeAt;
    private readonly long _createdAt = shared.Time.GetTimestamp();

    private TimeSpan _readAheadTime;
    private TimeSpan _lastDuration;
    private ReaderFailure? _failure;

    /// <summary>No bundle has succeeded since one failed.</summary>
    private bool _isRetrying;

    public string Id => id;

    private TimeSpan Now => shared.Time.GetElapsedTime(_createdAt);

    /// <summary>What the next bundle would read. It is null if nothing is left, or if a task must first divide what is.</summary>
    private Residual? Next
    {
        get
        {
            if (_results.Bundles == 0)
            {
                return _reported;
            }

            return _results.Residuals is [var only] ? only : null;
        }
    }

    /// <summary>Waits until a harness has started, so that the time for that is not taken from the source's turn.</summary>
    public void LeaseHarness(CancellationToken cancel) => harness.Lease(cancel);

    /// <summary>Item 1 of the reader's flow. It starts a bundle if none is running, and ends the turn of one that is.</summary>
    public ReaderVisit Visit(Residual restriction, ReadRequest request)
    {
        lock (_lock)
        {
            if (_reported?.Element != restriction.Element)
            {
                Discard();
            }

            _reported = restriction;
            _request = request;
            _readAheadTime = _policy.StartRound(request.Limits.Interval);
            _readUntil = Now + _readAheadTime;

            // A failure that repeats must fail the same round, or the job would seem to recover each time.
            _visit = new ReaderVisit { WaitsUntilIdle = _isRetrying || !request.AllowsReadAhead };
            var isWorthWaitingFor = request.StopsReading ? StopReading() : ReadForRound();
            if (!isWorthWaitingFor)
            {
                _visit.MarkReady();
            }

            SignalVisit();
            return _visit;
        }
    }

    /// <returns>Why a bundle failed, if one did. The next visit tries that bundle again, and keeps the earlier results.</returns>
    public ReaderFailure? TakeFailure()
    {
        lock (_lock)
        {
            var failure = _failure;
            _failure = null;
            return failure;
        }
    }

    /// <summary>Item 2 of the reader's flow. The first residual, if there is any, is the one that this reader goes on with.</summary>
    /// <returns>The results, which the caller owns.</returns>
    public ReadResults Take()
    {
        lock (_lock)
        {
            var taken = _results;
            _results = new ReadResults(shared.Scratch);
            if (taken.Bundles == 0)
            {
                taken.Residuals.Add(_reported!.Clone());
            }
            else if (taken.Residuals.Count > 0)
            {
                // Part of the delay has passed already. The running bundle may share the message, so it is copied.
                var next = taken.Residuals[0].Clone();
                next.ResumeDelayMillis = (long)Math.Max(0, Math.Ceiling((_resumeAt - Now).TotalMilliseconds));
                taken.Residuals[0] = next;
            }

            _reported = taken.Residuals.FirstOrDefault();
            if (_request.AllowsReadAhead)
            {
                // The task may have waited for longer than a short interval, and the later stages start only now.
                _readUntil = Now + _readAheadTime;
                ReadOnIfBacklog();
            }

            return taken;
        }
    }

    /// <summary>Abandons the running bundle, and forgets all that has not been taken.</summary>
    public void Discard()
    {
        lock (_lock)
        {
            var running = _running;
            _running = null;
            running?.Cancel();
            CancelResumeTimer();
            _results.Dispose();
            _results = new ReadResults(shared.Scratch);
            _reported = null;
            _failure = null;
            _resumeAt = TimeSpan.Zero;
        }
    }

    public void Dispose()
    {
        Discard();
        harness.Dispose();
    }

    /// <returns>Whether the task should wait for the reader.</returns>
    private bool StopReading()
    {
        _readUntil = TimeSpan.Zero;
        CancelResumeTimer();
        _running?.Stop();
        return true;
    }

    /// <returns>Whether the task should wait for the reader.</returns>
    private bool ReadForRound()
    {
        if (_running is not null)
        {
            return _running.TryEndForRound() || _visit.WaitsUntilIdle;
        }

        // The coordinator has waited for any delay that it knows of. It does not know of one that came after the last task.
        var isDelayed = _results.Bundles > 0 && Now < _resumeAt;
        if (isDelayed || !MayRead())
        {
            return false;
        }

        StartBundle();

        // A restriction whose bundles block, or run for their whole turn, gives its output to a later round.
        return _lastDuration <= _request.Limits.Grace || _visit.WaitsUntilIdle;
    }

    private bool MayRead()
    {
        var limit = _request.Limits.Elements;
        return Next is not null && _failure is null && (limit == 0 || _results.Elements < limit);
    }

    /// <summary>Item 3 of the reader's flow.</summary>
    private void ReadOnIfBacklog()
    {
        var now = Now;
        var startsInTime = now < _readUntil && _resumeAt < _readUntil;
        if (_running is not null || _resumeTimer is not null || !_policy.HasBacklog || !startsInTime || !MayRead())
        {
            return;
        }

        if (_resumeAt <= now)
        {
            StartBundle();
            return;
        }

        var delay = TimeSpan.FromMilliseconds(Math.Ceiling((_resumeAt - now).TotalMilliseconds));
        _resumeTimer = shared.Time.CreateTimer(_ => OnResumeTimer(), null, delay, Timeout.InfiniteTimeSpan);
    }

    private void OnResumeTimer()
    {
        lock (_lock)
        {
            // A timer may fire although it has just been cancelled.
            if (_resumeTimer is null)
            {
                return;
            }

            CancelResumeTimer();
            ReadOnIfBacklog();
            SignalVisit();
        }
    }

    private void CancelResumeTimer()
    {
        _resumeTimer?.Dispose();
        _resumeTimer = null;
    }

    private void StartBundle()
    {
        CancelResumeTimer();
        var limits = _request.Limits;
        if (limits.Elements > 0)
        {
            limits = limits with { Elements = limits.Elements - _results.Elements };
        }

        var bundle = new SourceBundle(_request, Next!, new SourceTurn(limits, _policy.MaxSilence), shared);
        _running = bundle;
        threads.Start(() => RunBundle(bundle));
    }

    private void RunBundle(SourceBundle bundle)
    {
        try
        {
            OnSucceeded(bundle, bundle.Run(harness));
        }
        catch (Exception e)
        {
            // The next task throws it, on its own thread.
            OnFailed(bundle, e);
        }
        finally
        {
            bundle.Dispose();
        }
    }

    private void OnSucceeded(SourceBundle bundle, ReadResults results)
    {
        using var leftOver = results;
        lock (_lock)
        {
            if (_running != bundle)
            {
                return;
            }

            _policy.AfterBundle(results.Elements, bundle.WasCheckpointed);
            _lastDuration = bundle.Duration;
            _resumeAt = Now + ResumeDelayOf(results);
            AppendOrStartAgain(results);
            _running = null;
            _isRetrying = false;
            ReadOnIfBacklog();
            if (!_visit.WaitsUntilIdle)
            {
                _visit.MarkReady();
            }

            SignalVisit();
        }
    }

    /// <summary>A copy that fails, as on a full disk, leaves part of the output behind, so all of it is read again.</summary>
    private void AppendOrStartAgain(ReadResults results)
    {
        try
        {
            _results.Append(results);
        }
        catch
        {
            _results.Dispose();
            _results = new ReadResults(shared.Scratch);
            throw;
        }
    }

    private static TimeSpan ResumeDelayOf(ReadResults results)
    {
        // The bound keeps a delay until the end of time from overflowing. It is about 35 years.
        const long MaxMillis = 1L << 40;
        var millis = results.Residuals.FirstOrDefault()?.ResumeDelayMillis ?? 0;
        return TimeSpan.FromMilliseconds(Math.Min(millis, MaxMillis));
    }

    private void OnFailed(SourceBundle bundle, Exception cause)
    {
        lock (_lock)
        {
            if (_running != bundle)
            {
                return;
            }

            _running = null;
            _failure = new ReaderFailure(ExceptionDispatchInfo.Capture(cause), bundle.FailureMetrics);
            _isRetrying = true;
            SignalVisit();
        }
    }

    private void SignalVisit()
    {
        if (_results.Elements > 0 || _failure is not null)
        {
            _visit.MarkHasOutput();
        }

        if (_running is null && _resumeTimer is null)
        {
            _visit.MarkReady();
        }
    }
}
