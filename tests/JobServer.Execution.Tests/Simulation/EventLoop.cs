namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Runs asynchronous code on one thread, with a clock that jumps to the next timer when nothing else can run.
/// Of the continuations that are ready, a random one goes first, so each seed tries another interleaving.
/// </summary>
internal sealed class EventLoop : SynchronizationContext
{
    private static readonly DateTimeOffset Start = new(2030, 1, 1, 0, 0, 0, TimeSpan.Zero);

    /// <summary>No scenario comes near these, unless its job never ends.</summary>
    private const long MaxMillis = 30 * 60 * 1000;
    private const int MaxEvents = 500_000;

    private readonly Random _random;
    private readonly int _thread = Environment.CurrentManagedThreadId;
    private readonly List<Action> _ready = [];
    private readonly PriorityQueue<Action, (long Due, long Order)> _timers = new();
    private long _timersSet;
    private volatile string? _violation;

    public EventLoop(Random random)
    {
        _random = random;
        Clock = new LoopClock(this);
    }

    public TimeProvider Clock { get; }

    /// <summary>Since the start.</summary>
    public long Millis { get; private set; }

    /// <summary>Ends the run. An exception would not do, since the code under test may catch it.</summary>
    public void Fail(string violation) => _violation ??= violation;

    public override void Post(SendOrPostCallback d, object? state)
    {
        if (IsOnOwnThread())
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
            for (var events = 0; !work.IsCompleted && _violation is null; events++)
            {
                if (events > MaxEvents || Millis > MaxMillis || !RunNext())
                {
                    Fail("The job never ends, or it waits for work on another thread.");
                }
            }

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

    /// <summary>For a worker, which blocks on its own continuations. Without a context they run at once, on this thread.</summary>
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

    public bool IsOnOwnThread()
    {
        if (Environment.CurrentManagedThreadId == _thread)
        {
            return true;
        }

        Fail($"Work has left the simulation's thread, so the run cannot be repeated. See the class Scheduling.\n{Environment.StackTrace}");
        return false;
    }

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
            Millis = when.Due;
            fire();
            return true;
        }

        return false;
    }

    private sealed class LoopClock(EventLoop loop) : TimeProvider
    {
        public override long TimestampFrequency => 1000;

        public override DateTimeOffset GetUtcNow() => Start.AddMilliseconds(loop.Millis);

        public override long GetTimestamp() => loop.Millis;

        public override ITimer CreateTimer(TimerCallback callback, object? state, TimeSpan dueTime, TimeSpan period)
        {
            var timer = new LoopTimer(loop, () => callback(state));
            timer.Change(dueTime, period);
            return timer;
        }
    }

    private sealed class LoopTimer(EventLoop loop, Action callback) : ITimer
    {
        /// <summary>Entries stay in the loop's queue, and do nothing if the timer has been changed since.</summary>
        private int _version;

        public bool Change(TimeSpan dueTime, TimeSpan period)
        {
            var version = ++_version;
            if (dueTime != Timeout.InfiniteTimeSpan && loop.IsOnOwnThread())
            {
                var due = loop.Millis + (long)dueTime.TotalMilliseconds;
                loop._timers.Enqueue(() => Fire(version, period), (due, loop._timersSet++));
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

/// <summary>The system under test broke a promise.</summary>
internal sealed class ViolationException(string message, Exception? cause = null) : Exception(message, cause);
