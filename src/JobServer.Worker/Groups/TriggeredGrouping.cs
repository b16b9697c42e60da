using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Plans;
using JobServer.Model.Triggers;
using JobServer.Shuffle.Grouping;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Worker.Groups;

/// <summary>
/// The GroupByKey of a streaming job: adds a round's elements to the windows in the task's state, and emits the panes that
/// fire. Only the task's thread calls it, and the stage's bundles never use this state, so it takes no lock.
/// </summary>
/// <remarks>
/// Elements are taken in batches of many keys, of any key groups, so that the SDK is asked to merge windows or to combine only once
/// for each batch.
/// 1. Elements are dropped if their window had expired when the round began. The rest join the batch.
/// 2. If the WindowFn merges, each key's new windows are merged with each other and with its stored ones.
/// 3. The values are added to their windows, or dropped if the window's trigger has finished.
/// 4. Once a key has had all its elements, the trigger of each window that changed is evaluated.
/// 5. After the last batch, so is the trigger of every other window that has a timer due.
/// </remarks>
internal sealed class TriggeredGrouping(
    TaskDefinition task,
    PaneRules rules,
    WindowMerger merger,
    WindowEvaluator evaluator,
    DropCounters drops,
    CancellationToken cancel) : IDisposable
{
    private const int MaxBatchBytes = 1 << 20;
    private const int MaxBatchFragments = 4096;
    private const int MaxTimersPerScan = 4096;

    private readonly WindowCoder _windowCoder = task.ChannelCoder.Window;
    private readonly bool _mergesWindows = task.Stage.Grouping is { Merging: not Merging.None };
    private readonly List<BatchedKey> _batch = [];

    /// <summary>The values of all the batch's fragments.</summary>
    private readonly ByteBuffer _batchValues = new();

    private int _batchFragments;

    /// <summary>Takes a key group's elements. Some may stay in the batch until a later call.</summary>
    public void Add(FragmentCursor fragments, KeyGroupState group)
    {
        while (fragments.MoveNext())
        {
            if (rules.Expiry(_windowCoder.MaxTimestamp(fragments.Window)) < task.Clocks.PreviousWatermark)
            {
                drops.LateElements += fragments.Count;
                continue;
            }

            AddToBatch(fragments, group);
            if (_batchFragments >= MaxBatchFragments || _batchValues.Length >= MaxBatchBytes)
            {
                // More of the last key may follow, so its triggers are not evaluated yet.
                ProcessBatch(completeKeys: _batch.Count - 1);
            }
        }
    }

    /// <summary>Evaluates the triggers of the windows that have changed. Their keys must have had all that is to arrive together.</summary>
    public void EvaluateAdded() => ProcessBatch(completeKeys: _batch.Count);

    /// <summary>Ends the round: evaluates every trigger that is left, and sends on the panes.</summary>
    public void Finish(IReadOnlyList<KeyGroupState> groups)
    {
        EvaluateAdded();
        foreach (var group in groups)
        {
            EvaluateDueWindows(group, group.EventTimers, DueTimes.EventTimersDueUntil(task.Clocks.Watermark));
            EvaluateDueWindows(group, group.ProcessingTimers, task.Clocks.TriggerTime);
        }

        evaluator.Flush();
    }

    public void Dispose() => _batchValues.Dispose();

    private void AddToBatch(FragmentCursor fragment, KeyGroupState group)
    {
        if (_batch.Count == 0 || !fragment.Key.SequenceEqual(_batch[^1].Key))
        {
            _batch.Add(new BatchedKey(group, fragment.Key.ToArray()));
        }

        var start = _batchValues.Length;
        fragment.CopyValues(_batchValues);
        var values = start.._batchValues.Length;
        var window = fragment.Window.ToArray();
        _batch[^1].Fragments.Add(new BatchedFragment(window, values, fragment.Count, fragment.Earliest, fragment.Latest));
        _batchFragments++;
    }

    /// <param name="completeKeys">How many keys at the start of the batch have had all their elements. Only they leave it.</param>
    private void ProcessBatch(int completeKeys)
    {
        cancel.ThrowIfCancellationRequested();
        if (_mergesWindows && _batchFragments > 0)
        {
            MergeWindows();
        }

        foreach (var key in _batch)
        {
            foreach (var fragment in key.Fragments)
            {
                AddToWindow(key, fragment);
            }

            key.Fragments.Clear();
            key.MergedInto.Clear();
        }

        evaluator.Evaluate([.. _batch.Take(completeKeys).SelectMany(key => key.ChangedWindows)]);
        _batch.RemoveRange(0, completeKeys);
        _batchValues.Clear();
        _batchFragments = 0;
    }

    private void MergeWindows()
    {
        var candidates = new List<List<byte[]>>(_batch.Count);
        foreach (var key in _batch)
        {
            LoadAllWindows(key);
            candidates.Add(key.MergeCandidates());
        }

        foreach (var (key, merges) in _batch.Zip(merger.Merge(candidates)))
        {
            foreach (var merge in merges)
            {
                ApplyMerge(key, merge);
            }
        }
    }

    private void LoadAllWindows(BatchedKey key)
    {
        if (key.HasAllWindows)
        {
            return;
        }

        foreach (var window in OpenWindow.OpenAll(key.Group, key.Key, rules.TriggerSlots))
        {
            key.Windows[window.Window.ToArray()] = window;
        }

        key.HasAllWindows = true;
    }

    private void ApplyMerge(BatchedKey key, WindowMerge merge)
    {
        var result = OpenForChange(key, merge.Result);
        if (result.State.Closed)
        {
            return;
        }

        foreach (var source in merge.Sources)
        {
            if (source.AsSpan().SequenceEqual(merge.Result))
            {
                continue;
            }

            // A source that is new in this batch has no state to merge. Its fragments are simply redirected.
            key.MergedInto[source] = merge.Result;
            if (key.Windows.Remove(source, out var merged))
            {
                rules.Merge(result.State, _windowCoder.MaxTimestamp(merge.Result), merged.State, task.Clocks);
                result.Absorb(merged);
                key.ChangedWindows.Remove(merged);
            }
        }
    }

    private void AddToWindow(BatchedKey key, BatchedFragment fragment)
    {
        var target = key.MergedInto.GetValueOrDefault(fragment.Window, fragment.Window);
        var window = OpenForChange(key, target);
        if (window.State.Closed)
        {
            drops.ClosedWindowElements += fragment.Count;
            return;
        }

        window.Values.Append(_batchValues.Span[fragment.Values], fragment.Count);
        var end = _windowCoder.MaxTimestamp(window.Window);
        rules.Add(window.State, end, fragment.Count, fragment.Earliest, fragment.Latest, task.Clocks);
    }

    private OpenWindow OpenForChange(BatchedKey key, byte[] window)
    {
        if (!key.Windows.TryGetValue(window, out var open))
        {
            open = OpenWindow.Open(key.Group, key.Key, window, rules.TriggerSlots);
            key.Windows[window] = open;
        }

        key.ChangedWindows.Add(open);
        return open;
    }

    /// <summary>Evaluating a window's trigger moves its timer past <paramref name="until"/> or removes it, so this ends.</summary>
    private void EvaluateDueWindows(KeyGroupState group, TimeIndex timers, long until)
    {
        var due = timers.Due(until, MaxTimersPerScan);
        while (due.Count > 0)
        {
            cancel.ThrowIfCancellationRequested();
            evaluator.Evaluate([.. due.Select(timer => OpenWindow.Open(group, timer.Name, rules.TriggerSlots))]);
            due = timers.Due(until, MaxTimersPerScan);
        }
    }

    /// <param name="Values">Where its values lie among the batch's.</param>
    private readonly record struct BatchedFragment(byte[] Window, Range Values, int Count, long Earliest, long Latest);

    /// <summary>One key's part of the batch. The last key of a full batch stays for the next, with its windows still open.</summary>
    private sealed class BatchedKey(KeyGroupState group, byte[] key)
    {
        public KeyGroupState Group { get; } = group;

        public byte[] Key { get; } = key;

        public List<BatchedFragment> Fragments { get; } = [];

        /// <summary>The key's windows that have been loaded or started.</summary>
        public Dictionary<byte[], OpenWindow> Windows { get; } = new(BytesComparer.Instance);

        /// <summary>Whether <see cref="Windows"/> has every window that is stored for the key.</summary>
        public bool HasAllWindows { get; set; }

        /// <summary>For each window that was merged away in this batch, the window that it became part of.</summary>
        public Dictionary<byte[], byte[]> MergedInto { get; } = new(BytesComparer.Instance);

        /// <summary>The windows whose trigger is to be evaluated.</summary>
        public HashSet<OpenWindow> ChangedWindows { get; } = [];

        /// <summary>The key's old and new windows. One whose trigger has finished takes no part in merges.</summary>
        public List<byte[]> MergeCandidates()
        {
            var newWindows = Fragments.Select(fragment => fragment.Window);
            var allWindows = Windows.Keys.Union(newWindows, BytesComparer.Instance);
            return [.. allWindows.Where(window => !IsClosed(window))];
        }

        private bool IsClosed(byte[] window) => Windows.TryGetValue(window, out var open) && open.State.Closed;
    }
}
