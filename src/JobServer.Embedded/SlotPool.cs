namespace JobServer.Embedded;

/// <summary>
/// Shares task slots among jobs, first come first served. A job that has no task running gets one even when all are taken,
/// so that a stuck or endless job cannot stop the others.
/// </summary>
internal sealed class SlotPool(int slots)
{
    private readonly LinkedList<(object Job, TaskCompletionSource<IDisposable> Granted)> _waiting = [];
    private readonly Dictionary<object, int> _runningByJob = [];
    private readonly Lock _lock = new();
    private int _running;

    public async Task<IDisposable> TakeAsync(object job, CancellationToken cancel)
    {
        var granted = new TaskCompletionSource<IDisposable>(TaskCreationOptions.RunContinuationsAsynchronously);
        LinkedListNode<(object, TaskCompletionSource<IDisposable>)> place;
        lock (_lock)
        {
            if (TryTake(job) is { } slot)
            {
                return slot;
            }

            place = _waiting.AddLast((job, granted));
        }

        await using var _ = cancel.Register(() =>
        {
            lock (_lock)
            {
                if (granted.TrySetCanceled(cancel))
                {
                    _waiting.Remove(place);
                }
            }
        });
        return await granted.Task;
    }

    public IDisposable? TryTake(object job)
    {
        lock (_lock)
        {
            if (_running >= slots && _runningByJob.ContainsKey(job))
            {
                return null;
            }

            _running++;
            _runningByJob[job] = _runningByJob.GetValueOrDefault(job) + 1;
            return new Slot(this, job);
        }
    }

    private void Release(object job)
    {
        lock (_lock)
        {
            _running--;
            if (--_runningByJob[job] == 0)
            {
                _runningByJob.Remove(job);
            }

            for (var node = _waiting.First; node is not null && (_running < slots || !_runningByJob.ContainsKey(job));)
            {
                var next = node.Next;
                if (TryTake(node.Value.Job) is { } slot)
                {
                    _waiting.Remove(node);
                    node.Value.Granted.SetResult(slot);
                }

                node = next;
            }
        }
    }

    private sealed class Slot(SlotPool pool, object job) : IDisposable
    {
        public void Dispose() => pool.Release(job);
    }
}
