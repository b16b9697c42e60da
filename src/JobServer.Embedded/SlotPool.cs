namespace JobServer.Embedded;

/// <summary>
/// Shares the embedded engine's task slots among its jobs, first come first served. A job that has no task running gets
/// a slot even when all are taken, so that a stuck or endless job cannot stop the others. Any thread may call it.
/// </summary>
internal sealed class SlotPool(int slots)
{
    private readonly Lock _lock = new();
    private readonly LinkedList<SlotRequest> _waiting = [];

    /// <summary>A job that holds no slot has no entry.</summary>
    private readonly Dictionary<object, int> _takenByJob = [];
    private int _taken;

    /// <summary>Waits for a slot. Dispose the result, once, to give the slot back.</summary>
    /// <param name="job">Any object that stands for the job.</param>
    public async Task<IDisposable> TakeAsync(object job, CancellationToken cancel)
    {
        LinkedListNode<SlotRequest> node;
        lock (_lock)
        {
            if (TryTake(job) is { } slot)
            {
                return slot;
            }

            node = _waiting.AddLast(new SlotRequest(job));
        }

        await using var registration = cancel.Register(() => CancelRequest(node, cancel));
        return await node.Value.Granted.Task;
    }

    /// <returns>Null if the job would have to wait.</returns>
    public IDisposable? TryTake(object job)
    {
        lock (_lock)
        {
            if (!MayTake(job))
            {
                return null;
            }

            _taken++;
            _takenByJob[job] = _takenByJob.GetValueOrDefault(job) + 1;
            return new TakenSlot(this, job);
        }
    }

    private bool MayTake(object job) => _taken < slots || !_takenByJob.ContainsKey(job);

    private void CancelRequest(LinkedListNode<SlotRequest> node, CancellationToken cancel)
    {
        lock (_lock)
        {
            // A request that was granted first has left the list already, and its caller gets the slot.
            if (node.Value.Granted.TrySetCanceled(cancel))
            {
                _waiting.Remove(node);
            }
        }
    }

    private void Release(object job)
    {
        lock (_lock)
        {
            _taken--;
            _takenByJob[job]--;
            if (_takenByJob[job] == 0)
            {
                _takenByJob.Remove(job);
            }

            GrantWaitingRequests(job);
        }
    }

    private void GrantWaitingRequests(object releasingJob)
    {
        // A request can be granted only while a slot is free, or while the job that released one has none left.
        // Every other job that waits holds a slot already.
        var node = _waiting.First;
        while (node is not null && MayTake(releasingJob))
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

    private sealed class SlotRequest(object job)
    {
        public object Job => job;

        /// <summary>It is completed under the pool's lock, so its continuations must run elsewhere.</summary>
        public TaskCompletionSource<IDisposable> Granted { get; } = new(TaskCreationOptions.RunContinuationsAsynchronously);
    }

    private sealed class TakenSlot(SlotPool pool, object job) : IDisposable
    {
        public void Dispose() => pool.Release(job);
    }
}
