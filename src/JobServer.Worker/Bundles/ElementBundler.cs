using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Worker.Bundles.Caps;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>
/// Sends a task's elements and timers to its harness, and divides them into bundles. One bundle is open at a time, from the
/// first write until it is full or <see cref="EndBundle"/> is called. Only the task's thread calls it.
/// </summary>
/// <remarks>If the job caps its bundles, all is left to a <see cref="CappedBundler"/>.</remarks>
/// <param name="output">Where elements go directly if the stage runs no SDK code.</param>
/// <param name="startBundle">Starts a bundle on the harness, given the <see cref="InputWatermark"/>.</param>
internal sealed class ElementBundler(
    TaskDefinition task,
    WorkSharingPolicy policy,
    HarnessLeases harnesses,
    TaskOutput output,
    CapResources capResources,
    Func<long?, OpenBundle> startBundle) : IElementSink, IDisposable
{
    private readonly BundleDescriptor? _descriptor = task.Stage.BundleDescriptor;

    /// <summary>Null unless the stage keeps each key's elements in one bundle.</summary>
    private readonly KeyGroupRuns? _keyGroupRuns = task.KeepsKeysTogether ? new KeyGroupRuns(task.Coder, task.Spec.KeyGroupCount) : null;

    private readonly CappedBundler? _capped =
        BundleCaps.For(task) is { } caps ? new CappedBundler(task, caps, policy, harnesses, capResources, () => startBundle(null)) : null;

    private OpenBundle? _bundle;
    private bool _bundlesAreShortened;

    /// <summary>
    /// For bundles that start after it is set: the watermark of their restrictions, should a split give those back unprocessed.
    /// If it is null, each has its own timestamp.
    /// </summary>
    public long? InputWatermark { get; set; }

    /// <summary>While a bundle is open, the Fn API's threads may call the task's <see cref="HarnessRequestRouter"/>.</summary>
    public bool HasOpenBundle => _bundle is not null || _capped is { HasOpenBundle: true };

    /// <summary>Whether <c>max_bundle_size</c> or <c>max_bundle_time_millis</c> applies to the task.</summary>
    public bool IsCapped => _capped is not null;

    public void Write(ReadOnlySpan<byte> elements)
    {
        if (elements.IsEmpty)
        {
            return;
        }

        if (_descriptor is null)
        {
            WriteWithoutHarness(elements);
        }
        else if (_capped is not null)
        {
            _capped.Write(elements);
        }
        else if (_keyGroupRuns is not null)
        {
            WriteByKeyGroup(elements, _keyGroupRuns);
        }
        else
        {
            EndBundleIfFull(elements.Length);
            Send(elements);
        }
    }

    public void WriteUnshareable(ReadOnlySpan<byte> elements)
    {
        if (_capped is not null)
        {
            _capped.WriteUnshareable(elements);
            return;
        }

        Write(elements);

        // A bundle is split only if there is a copy of its input.
        _bundle?.Input.Discard();
    }

    /// <param name="ends">Where each of the timers ends. It is needed only if <see cref="IsCapped"/>.</param>
    public void WriteTimers(int family, ReadOnlySpan<byte> timers, IReadOnlyList<int> ends)
    {
        if (_capped is null)
        {
            GetOrStartBundle().Remote.WriteTimers(family, timers);
            return;
        }

        var start = 0;
        foreach (var end in ends)
        {
            _capped.WriteTimer(family, timers[start..end]);
            start = end;
        }
    }

    /// <summary>Waits until the harness has finished all that has been written.</summary>
    public void EndBundle()
    {
        _capped?.EndBundle();
        using var bundle = _bundle;
        _bundle = null;
        bundle?.Finish();
    }

    /// <summary>Abandons the open bundle, if there is one.</summary>
    public void Dispose()
    {
        _capped?.Dispose();
        _bundle?.Dispose();
        _bundle = null;
    }

    private void WriteWithoutHarness(ReadOnlySpan<byte> elements)
    {
        // Such a stage has one output, or none if nothing reads its elements.
        if (task.Stage.Outputs.Count > 0)
        {
            output.Write(0, elements);
        }
    }

    /// <summary>Lets a bundle end, or be split, only where the key group changes.</summary>
    private void WriteByKeyGroup(ReadOnlySpan<byte> elements, KeyGroupRuns runs)
    {
        while (!elements.IsEmpty)
        {
            var length = runs.MeasureNext(elements, out var continuesPrevious);
            if (!continuesPrevious)
            {
                EndBundleIfFull(length);
                GetOrStartBundle().Input.StartKeyGroup();
            }

            Send(elements[..length]);
            elements = elements[length..];
        }
    }

    private void Send(ReadOnlySpan<byte> elements)
    {
        var bundle = GetOrStartBundle();
        bundle.Input.Add(elements);
        bundle.Remote.Write(elements);
    }

    private OpenBundle GetOrStartBundle()
    {
        _bundle ??= startBundle(InputWatermark);
        return _bundle;
    }

    private void EndBundleIfFull(int bytesToCome)
    {
        if (_bundle is null)
        {
            return;
        }

        _bundlesAreShortened |= _bundle.NeedsShorterBundles;
        var maxBytes = Math.Min(harnesses.MaxBundleBytes(_descriptor!), policy.MaxBundleBytes(_bundlesAreShortened));
        if (_bundle.Input.Bytes + bytesToCome > maxBytes)
        {
            EndBundle();
        }
    }
}
