namespace JobServer.Worker.Sources;

/// <summary>
/// Gives each bundle of one job's unbounded sources a thread. Bundles beyond a limit wait in line, and each gets its turn when
/// another's is over. Any thread may call it.
/// </summary>
internal sealed class ReaderThreads(int maxThreads, TimeProvider time) : IReaderThreads
{
    private readonly Lock _lock = new();
    private readonly Queue<Action> _waiting = new();
    private int _threads;

    public void Start(Action work)
    {
        lock (_lock)
        {
            _waiting.Enqueue(work);
            if (_threads >= maxThreads)
            {
                return;
            }

            _threads++;
        }

        new Thread(RunWaitingWork) { IsBackground = true, Name = "Source reader" }.Start();
    }

    public void Wait(Task task, TimeSpan timeout, CancellationToken cancel)
    {
        var waited = task.WaitAsync(timeout, time, cancel);
        waited.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing).GetAwaiter().GetResult();
        cancel.ThrowIfCancellationRequested();
    }

    private void RunWaitingWork()
    {
        while (TakeNextOrLeave() is { } work)
        {
            work();
        }
    }

    private Action? TakeNextOrLeave()
    {
        lock (_lock)
        {
            if (!_waiting.TryDequeue(out var work))
            {
                _threads--;
            }

            return work;
        }
    }
}
