namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Runs asynchronous code on one thread, with a clock that jumps to the next timer when nothing else can run.
/// Of the continuations that are ready, a random one goes first, so each seed tries another interleaving.
/// </summary>
/// <remarks>Only the thread that made the loop may use it. Work that arrives from another thread fails the run.</remarks>
internal sealed class EventLoop : SynchronizationContext
{
    /// <summary>No scenario comes near this limit or the next, unless its job never ends.</summary>
    private const long MaxMillis = 30 * 60 * 1000;
    private const int MaxEvents = 500_000;

    private static readonly DateTimeOffset Start = new(2030, 1, 1, 0, 0, 0, TimeSpan.Zero);

    private readonly Random _random;
    private readonly int _threadId = Environment.CurrentManagedThreadId;
    private readonly List<Action> _ready = [];

    /// <summary>Timers that are due at the same time fire in the order in which they were set.</summary>
    private readonly PriorityQueue<Action, (long Due, long Order)> _timers = new();
    private long _timersSet;
    private int _eventsSinceProgress;
    private long _progressAtMillis;
    private volatile string? _violation;

    public EventLoop(Random random)
    {
        _random = random;
        Clock = new LoopClock(this);
    }

    public TimeProvider Clock { get; }

    public long ElapsedMillis { get; private set; }

    /// <summary>Fails the run after the current event. It does not throw, since the code under test might catch that.</summary>
    public void Fail(string violation) => _violation ??= violation;

    /// <summary>Starts the limits on events and time afresh, for a run that is meant to be long.</summary>
    public void NoteProgress()
    {
        _eventsSinceProgress = 0;
        _progressAtMillis = ElapsedMillis;
    }

    public override void Post(SendOrPostCallback d, object? state)
    {
        if (CheckThread())
        {
            _ready.Add(() => d(state));
        }
    }

    /// <exception cref="ViolationException"><see cref="Fail"/> was called, or the work does not end.</exception>
    public T Run<T>(Func<Task<T>> start)
    {
        var outer = Current;
        SetSynchronizationContext(this);
        try
        {
            var work = start();
            RunUntilEnded(work);
            if (_violation is not null)
            {
                throw new ViolationException(_violation);
            }

            return work.GetAwaiter().GetResult();
        }
        finally
        {
            SetSynchronizationContext(outer);
        }
    }

    /// <summary>
    /// Runs a worker's attempt. A worker blocks until its own continuations have run, so it would wait for ever if they were
    /// posted to this loop. Without a synchronization context they run at once, on this thread.
    /// </summary>
    public T RunBlocking<T>(Func<T> work)
    {
        SetSynchronizationContext(null);
        try
        {
            return work();
        }
        finally
        {
            SetSynchronizationContext(this);
        }
    }

    /// <summary>Fails the run and returns false, unless the caller is on the loop's thread.</summary>
    public bool CheckThread()
    {
        if (Environment.CurrentManagedThreadId == _threadId)
        {
            return true;
        }

        Fail($"Work has left the simulation's thread, so the run cannot be repeated. See the class Scheduling.\n{Environment.StackTrace}");
        return false;
    }

    private void RunUntilEnded(Task work)
    {
        const string NeverEnds = "The job never ends, or it waits for work on another thread.";
        while (!work.IsCompleted && _violation is null)
        {
            _eventsSinceProgress++;
            if (_eventsSinceProgress > MaxEvents || ElapsedMillis - _progressAtMillis > MaxMillis)
            {
                Fail(NeverEnds);
                return;
            }

            var ranSomething = RunNext();
            if (!ranSomething)
            {
                Fail(NeverEnds);
            }
        }
    }

    /// <summary>Runs one continuation that is ready, or else moves the clock to the next timer and fires it.</summary>
    private bool RunNext()
    {
        if (_ready.Count > 0)
        {
            var index = _random.Next(_ready.Count);
            var continuation = _ready[index];
            _ready.RemoveAt(index);
            continuation();
            return true;
        }

        if (_timers.TryDequeue(out var fire, out var when))
        {
            ElapsedMillis = when.Due;
            fire();
            return true;
        }

        return false;
    }

    private void Schedule(Action fire, TimeSpan delay)
    {
        _timers.Enqueue(fire, (Due: ElapsedMillis + (long)delay.TotalMilliseconds, Order: _timersSet));
        _timersSet++;
    }

    private sealed class LoopClock(EventLoop loop) : TimeProvider
    {
        public override long TimestampFrequency => 1000;

        public override DateTimeOffset GetUtcNow() => Start.AddMilliseconds(loop.ElapsedMillis);

        public override long GetTimestamp() => loop.ElapsedMillis;

        public override ITimer CreateTimer(TimerCallback callback, object? state, TimeSpan dueTime, TimeSpan period)
        {
            var timer = new LoopTimer(loop, () => callback(state));
            timer.Change(dueTime, period);
            return timer;
        }
    }

    private sealed class LoopTimer(EventLoop loop, Action callback) : ITimer
    {
        /// <summary>An entry cannot be taken out of the loop's queue, so it does nothing if this has changed since it was made.</summary>
        private int _version;

        public bool Change(TimeSpan dueTime, TimeSpan period)
        {
            _version++;
            var version = _version;
            if (dueTime != Timeout.InfiniteTimeSpan && loop.CheckThread())
            {
                loop.Schedule(() => Fire(version, period), dueTime);
            }

            return true;
        }

        public void Dispose() => _version++;

        public ValueTask DisposeAsync()
        {
            Dispose();
            return ValueTask.CompletedTask;
        }

        private void Fire(int version, TimeSpan period)
        {
            if (version != _version)
            {
                return;
            }

            if (period > TimeSpan.Zero)
            {
                Change(period, period);
            }

            callback();
        }
    }
}
