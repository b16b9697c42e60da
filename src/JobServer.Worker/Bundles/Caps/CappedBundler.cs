using JobServer.Model;
using JobServer.Model.WorkSharing;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles.Caps;

/// <summary>
/// Does the work of the <see cref="ElementBundler"/> in a job that sets <see cref="BundleCaps"/>. Only the task's thread calls it.
/// </summary>
/// <remarks>
/// <code>
/// (KeySorter) -> ElementQueue -> a bundle -> what the harness gave back at the deadline -> the front of the queue
/// </code>
/// The size cap is a matter of counting. The time cap is not, since the worker writes far faster than a harness processes. So a
/// <see cref="BundleSizer"/> gives each bundle what the harness has shown that it can do in time, and a <see cref="BundleDeadline"/> takes
/// back the rest from one that is slower. Timers cannot be taken back, so they have only the first of these.
/// <para>After a keyed Reshuffle, a key's elements stay in one bundle whatever the caps say. File sinks rely on that.</para>
/// </remarks>
internal sealed class CappedBundler : IDisposable
{
    /// <summary>Elements are held back until there are this many bytes, so that a slow task has some to hand off.</summary>
    private const int MaxQueuedBytes = 2 << 20;

    private readonly TaskDefinition _task;
    private readonly BundleCaps _caps;
    private readonly WorkSharingPolicy _policy;
    private readonly HarnessLeases _harnesses;
    private readonly CapResources _resources;
    private readonly Func<OpenBundle> _startBundle;
    private readonly ElementQueue _queue;
    private readonly QueueSharing _sharing;
    private readonly BundleSizer _elementSizer;
    private readonly BundleSizer _timerSizer;

    /// <summary>Null unless the stage keeps each key's elements in one bundle.</summary>
    private readonly KeySorter? _sorter;

    /// <summary>What the harness gave back of the last bundle.</summary>
    private readonly ByteBuffer _givenBack = new();

    private OpenBundle? _bundle;
    private long _bundleStartedAt;

    /// <summary>How many elements or timers the open bundle has been given. It never has both.</summary>
    private long _count;
    private bool _hasTimers;
    private bool _bundlesAreShortened;

    /// <summary>Whether the queue has an element that only this task's harness can process.</summary>
    private bool _isUnshareable;

    public CappedBundler(
        TaskDefinition task,
        BundleCaps caps,
        WorkSharingPolicy policy,
        HarnessLeases harnesses,
        CapResources resources,
        Func<OpenBundle> startBundle)
    {
        _task = task;
        _caps = caps;
        _policy = policy;
        _harnesses = harnesses;
        _resources = resources;
        _startBundle = startBundle;
        _queue = new ElementQueue(task.Coder, task.KeepsKeysTogether);
        _sharing = new QueueSharing(task, policy, _queue, resources);
        _elementSizer = new BundleSizer(caps, caps.HarnessSplits);
        _timerSizer = new BundleSizer(caps, canSplit: false);
        _sorter = task.KeepsKeysTogether ? new KeySorter(task.Coder, resources.SortBytes, resources.Scratch) : null;

        // A bundle can be split only once all its input has been written, and a harness that is behind would block a long write.
        _bundlesAreShortened = caps.MaxTime is not null;
    }

    public bool HasOpenBundle => _bundle is not null;

    private TimeSpan BundleAge => _resources.Time.GetElapsedTime(_bundleStartedAt);

    public void Write(ReadOnlySpan<byte> elements)
    {
        if (_sorter is null)
        {
            Enqueue(elements);
        }
        else
        {
            _sorter.Add(elements);
        }
    }

    /// <inheritdoc cref="IElementSink.WriteUnshareable"/>
    public void WriteUnshareable(ReadOnlySpan<byte> elements)
    {
        _isUnshareable = true;
        Write(elements);
        EndBundle();
        _isUnshareable = false;
    }

    public void WriteTimer(int family, ReadOnlySpan<byte> timer)
    {
        if (!_hasTimers || _count >= _timerSizer.Limit)
        {
            EndBundle();
        }

        GetOrStartBundle().Remote.WriteTimers(family, timer);
        _hasTimers = true;
        _count++;
    }

    /// <summary>Sends all that is queued, and waits until the harness has finished it.</summary>
    public void EndBundle()
    {
        _sorter?.Drain(WriteKeyPart);
        EmptyQueue();
    }

    /// <summary>Abandons the open bundle, if there is one.</summary>
    public void Dispose()
    {
        _bundle?.Dispose();
        _bundle = null;
        _sorter?.Dispose();
        _queue.Dispose();
        _givenBack.Dispose();
    }

    private void Enqueue(ReadOnlySpan<byte> elements)
    {
        _queue.Add(elements);
        while (_queue.Bytes >= MaxQueuedBytes)
        {
            SendFromQueue();
        }
    }

    private void EmptyQueue()
    {
        while (_queue.Bytes > 0)
        {
            SendFromQueue();
        }

        Finish(splittableInput: []);
    }

    /// <summary>A key that comes in parts may not fit in memory, so it bypasses the queue and has a bundle to itself.</summary>
    private void WriteKeyPart(ReadOnlySpan<byte> elements, bool isFirst, bool isLast)
    {
        if (isFirst && isLast)
        {
            Enqueue(elements);
            return;
        }

        if (isFirst)
        {
            EmptyQueue();
        }

        var bundle = GetOrStartBundle();
        bundle.Input.Add(elements);
        bundle.Remote.Write(elements);
        _count += _queue.Count(elements);
        if (isLast)
        {
            Finish(splittableInput: []);
        }
    }

    /// <summary>Sends as much as the bundle has room for, and ends it if it is full.</summary>
    private void SendFromQueue()
    {
        _bundlesAreShortened |= _bundle is { NeedsShorterBundles: true };
        var maxBytes = Math.Min(_harnesses.MaxBundleBytes(_task.Stage.BundleDescriptor), _policy.MaxBundleBytes(_bundlesAreShortened));
        var roomForBytes = maxBytes - (_bundle?.Input.Bytes ?? 0);
        var roomForElements = _elementSizer.Limit - _count;
        var slice = _queue.Measure(_queue.Elements, roomForElements, roomForBytes);
        var fits = slice.Count <= roomForElements && slice.Bytes <= roomForBytes && !_hasTimers;
        if (!fits && HasOpenBundle)
        {
            Finish(splittableInput: []);
            return;
        }

        // The queue does not overwrite what is removed until something is added or put back.
        var elements = _queue.Elements[..slice.Bytes];
        _queue.RemoveFirst(slice.Bytes);
        Send(elements, slice.Count);
        if (_caps.MaxTime is not null)
        {
            Finish(elements);
        }
        else if (_queue.Bytes > 0)
        {
            Finish(splittableInput: []);
        }
    }

    private void Send(ReadOnlySpan<byte> elements, int count)
    {
        var bundle = GetOrStartBundle();
        if (_isUnshareable)
        {
            bundle.Input.Discard();
        }

        Retain(bundle.Input, elements);
        bundle.Remote.Write(elements);
        _count += count;
    }

    private void Retain(RetainedInput input, ReadOnlySpan<byte> elements)
    {
        if (_sorter is null)
        {
            input.Add(elements);
            return;
        }

        // The keys are sorted, so a split may fall before any of them, and not only before a key group.
        while (!elements.IsEmpty)
        {
            var key = _queue.Measure(elements, maxCount: 1);
            input.StartKeyGroup();
            input.Add(elements[..key.Bytes]);
            elements = elements[key.Bytes..];
        }
    }

    private OpenBundle GetOrStartBundle()
    {
        if (_bundle is null)
        {
            // This may wait for a harness to start, which is no part of the bundle's time.
            _bundle = _startBundle();
            _bundleStartedAt = _resources.Time.GetTimestamp();
        }

        return _bundle;
    }

    /// <summary>Waits for the open bundle, if there is one, and learns from it.</summary>
    /// <param name="splittableInput">All the bundle's input, if it is to be cut short at the time cap, and otherwise nothing.</param>
    private void Finish(ReadOnlySpan<byte> splittableInput)
    {
        if (_bundle is null)
        {
            return;
        }

        var sentBytes = _bundle.Input.Bytes;
        _givenBack.Clear();
        using (var bundle = _bundle)
        {
            _bundle = null;
            FinishByDeadline(bundle, splittableInput);
        }

        var duration = BundleAge;
        var sizer = _hasTimers ? _timerSizer : _elementSizer;
        sizer.OnBundleEnded(Math.Max(0, _count - _queue.Count(_givenBack.Span)), duration);
        _count = 0;
        _hasTimers = false;
        _queue.PutBack(_givenBack.Span);
        _sharing.OnBundleEnded(Math.Max(0, sentBytes - _givenBack.Length), duration);
        if (!_isUnshareable)
        {
            _sharing.ShareIfDue();
        }
    }

    private void FinishByDeadline(OpenBundle bundle, ReadOnlySpan<byte> input)
    {
        // A single element is never taken back, so the task gets on however long a bundle takes to start.
        var isDivisible = _count > 1 || bundle.Input.HoldsRestrictions;
        if (input.IsEmpty || !isDivisible || !_caps.HarnessSplits || _caps.MaxTime is not { } maxTime)
        {
            bundle.Finish();
            return;
        }

        using var deadline = new BundleDeadline(_task.Stage, bundle, _count, maxTime, BundleAge, _resources.Time);
        bundle.Finish();
        deadline.StopAndWait(_resources.Cancel);
        foreach (var residual in deadline.Residuals)
        {
            _givenBack.Write(residual.Element.Span);
        }

        if (deadline.FirstResidualElement is { } first)
        {
            var keptBytes = first <= 0 ? 0 : _queue.Measure(input, maxCount: first).Bytes;
            _givenBack.Write(input[keptBytes..]);
        }
    }
}
