using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Plans;
using JobServer.Model.Triggers;
using JobServer.Shuffle.Grouping;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Groups;

/// <summary>
/// Adds a round's elements to the windows in a key group's state, and emits the panes that fire. Elements are taken in batches of
/// many keys, so that the SDK is asked to merge windows once for each batch.
/// </summary>
internal sealed class TriggeredGrouping(Attempt attempt, PaneRules rules, PaneWriter panes) : IDisposable
{
    private const int BatchBytes = 1 << 20;
    private const int BatchFragments = 4096;

    private readonly WindowCoder _windows = attempt.Input.Coder.Window;
    private readonly bool _merging = attempt.Stage.Grouping is { Merging: not Protocol.Grouping.Types.Merging.None };
    private readonly ByteBuffer _values = new();
    private readonly List<KeyWork> _batch = [];
    private int _fragments;

    public void Run(FragmentCursor fragments, KeyGroupState group)
    {
        while (fragments.MoveNext())
        {
            if (rules.Expiry(_windows.MaxTimestamp(fragments.Window)) < attempt.Clocks.PreviousWatermark)
            {
                attempt.DropLate(fragments.Count);
                continue;
            }

            if (_batch.Count == 0 || !fragments.Key.SequenceEqual(_batch[^1].Key))
            {
                _batch.Add(new KeyWork(fragments.Key.ToArray()));
            }

            var start = _values.Length;
            fragments.CopyValues(_values);
            _batch[^1].Arrivals.Add(new Arrival(fragments.Window.ToArray(), start.._values.Length, fragments.Count, fragments.Earliest, fragments.Latest));
            if (++_fragments >= BatchFragments || _values.Length >= BatchBytes)
            {
                // More of the last key may follow, so its trigger is not asked yet.
                RunBatch(group, _batch.Count - 1);
            }
        }

        RunBatch(group, _batch.Count);
        RunDue(group, group.EventTimers, KeyGroups.EventsUntil(attempt.Clocks.Watermark));
        RunDue(group, group.ProcessingTimers, attempt.Clocks.TriggerTime);
    }

    public void Dispose() => _values.Dispose();

    private void RunBatch(KeyGroupState group, int completeKeys)
    {
        attempt.Cancel.ThrowIfCancellationRequested();
        if (_merging && _fragments > 0)
        {
            var merges = WindowMerger.Merge(attempt, [.. _batch.Select(work => MergeCandidates(group, work))]);
            foreach (var (work, found) in _batch.Zip(merges))
            {
                found.ForEach(merge => Merge(group, work, merge));
            }
        }

        foreach (var work in _batch)
        {
            work.Arrivals.ForEach(arrival => Add(group, work, arrival));
            work.Arrivals.Clear();
            work.MergedInto.Clear();
        }

        foreach (var window in _batch.Take(completeKeys).SelectMany(work => work.Touched))
        {
            Advance(window);
        }

        _batch.RemoveRange(0, completeKeys);
        _values.Clear();
        _fragments = 0;
    }

    /// <summary>A window whose trigger has finished takes no part in merges.</summary>
    private List<byte[]> MergeCandidates(KeyGroupState group, KeyWork work)
    {
        foreach (var window in work.Loaded ? [] : OpenWindow.OpenAll(group, work.Key, rules.TriggerSlots))
        {
            work.Windows[window.Window.ToArray()] = window;
        }

        work.Loaded = true;
        return [.. work.Windows.Keys.Union(work.Arrivals.Select(arrival => arrival.Window), BytesComparer.Instance)
            .Where(window => work.Windows.GetValueOrDefault(window)?.State.Closed != true)];
    }

    private void Merge(KeyGroupState group, KeyWork work, WindowMerge merge)
    {
        var result = Touch(group, work, merge.Result);
        if (result.State.Closed)
        {
            return;
        }

        foreach (var source in merge.Sources.Where(source => !source.AsSpan().SequenceEqual(merge.Result)))
        {
            work.MergedInto[source] = merge.Result;
            if (work.Windows.Remove(source, out var merged))
            {
                rules.Merge(result.State, _windows.MaxTimestamp(merge.Result), merged.State, attempt.Clocks);
                result.Absorb(merged);
                work.Touched.Remove(merged);
            }
        }
    }

    private void Add(KeyGroupState group, KeyWork work, Arrival arrival)
    {
        var window = Touch(group, work, work.MergedInto.GetValueOrDefault(arrival.Window, arrival.Window));
        if (window.State.Closed)
        {
            attempt.DropAfterTrigger(arrival.Count);
            return;
        }

        window.Append(_values.Span[arrival.Values], arrival.Count);
        rules.Add(window.State, _windows.MaxTimestamp(window.Window), arrival.Count, arrival.Earliest, arrival.Latest, attempt.Clocks);
    }

    private OpenWindow Touch(KeyGroupState group, KeyWork work, byte[] window)
    {
        if (!work.Windows.TryGetValue(window, out var open))
        {
            work.Windows[window] = open = OpenWindow.Open(group, work.Key, window, rules.TriggerSlots);
        }

        work.Touched.Add(open);
        return open;
    }

    private void RunDue(KeyGroupState group, TimeIndex index, long until)
    {
        while (index.Due(until, BatchFragments) is { Count: > 0 } due)
        {
            attempt.Cancel.ThrowIfCancellationRequested();
            due.ForEach(timer => Advance(OpenWindow.Open(group, timer.Name, rules.TriggerSlots)));
        }
    }

    private void Advance(OpenWindow window)
    {
        var (state, end, clocks) = (window.State, _windows.MaxTimestamp(window.Window), attempt.Clocks);
        if (rules.Advance(state, end, clocks, out var fired) is { } firing)
        {
            window.ReadValues(panes.Add);
            panes.Emit(window.Key, window.Window, firing, window.Count);
        }

        if (clocks.Watermark > rules.Expiry(end))
        {
            window.Delete();
            return;
        }

        if (state.Closed || (fired && !rules.Accumulates))
        {
            window.ClearValues();
        }

        window.Save(rules.NextEventTime(state, end), rules.NextProcessingTime(state, clocks), PaneRules.Hold(state, end));
    }

    private readonly record struct Arrival(byte[] Window, Range Values, int Count, long Earliest, long Latest);

    private sealed class KeyWork(byte[] key)
    {
        public byte[] Key { get; } = key;

        public List<Arrival> Arrivals { get; } = [];

        public Dictionary<byte[], OpenWindow> Windows { get; } = new(BytesComparer.Instance);

        public Dictionary<byte[], byte[]> MergedInto { get; } = new(BytesComparer.Instance);

        /// <summary>The windows whose trigger is to be asked.</summary>
        public HashSet<OpenWindow> Touched { get; } = [];

        /// <summary>Whether <see cref="Windows"/> has all the key's windows.</summary>
        public bool Loaded { get; set; }
    }
}
