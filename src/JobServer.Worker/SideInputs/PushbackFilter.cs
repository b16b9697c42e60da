using JobServer.Model;
using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.SideInputs;

/// <summary>
/// Separates the elements that the harness can process in this round from those that must be pushed back to a later one,
/// because a side input is not ready for their window or because the DoFn requires stable input. Only the task's thread calls it.
/// </summary>
/// <remarks>
/// An element is dropped as late if its side window has been freed, since it would read that window as empty.
/// </remarks>
internal sealed class PushbackFilter(
    TaskDefinition task,
    SideInputReadiness readiness,
    PushbackReader earlierRounds,
    PushbackWriter pushback,
    DropCounters drops) : IDisposable
{
    /// <summary>Only a stateful DoFn's elements are pushed back by key group.</summary>
    public const int NoKeyGroup = -1;

    private readonly ByteBuffer _exploded = new();
    private readonly ByteBuffer _ready = new();

    /// <summary>Whether any new element may have to wait for a later round.</summary>
    public bool MayPushBack => task.Spec.PushBackInput || !readiness.AllAreComplete;

    /// <inheritdoc cref="PushbackWriter.Hold"/>
    public long Hold => pushback.Hold;

    /// <summary>
    /// Passes on the elements that earlier rounds pushed back and that have become ready. Those of one window keep their order.
    /// The others are neither read nor written again, unless they go on to wait for another side input.
    /// </summary>
    public void RetryPushedBack(int keyGroup, Action<ReadOnlySpan<byte>> process)
    {
        void Retry(FileRange blocks) => earlierRounds.ReadBlocks(blocks, elements => process(Filter(elements, keyGroup)));

        foreach (var part in earlierRounds.PartsOf(keyGroup))
        {
            // A part has no waits if it is stable input, or if the job has just resumed. Only its elements can then tell.
            if (part.Index is null || part.Waits.Count == 0)
            {
                Retry(part.Blocks);
            }
            else if (part.Waits.Any(wait => readiness.MayHaveEndedAtOrAfter(new SideInputWait(wait.Key, wait.Value))))
            {
                RetryReadySections(earlierRounds.ReadIndex(part), Retry);
            }
            else
            {
                pushback.Keep(part);
            }
        }
    }

    /// <summary>Like <see cref="Filter"/>, for input that is new in this round, and so is not stable yet.</summary>
    public ReadOnlySpan<byte> FilterNew(ReadOnlySpan<byte> elements, int keyGroup = NoKeyGroup)
    {
        if (!task.Spec.PushBackInput)
        {
            return Filter(elements, keyGroup);
        }

        var earliestHold = EarliestHoldOfStableInput();
        foreach (var element in task.Coder.In(elements))
        {
            pushback.AddToMakeStable(element, keyGroup, Math.Max(element.Timestamp, earliestHold));
        }

        return [];
    }

    /// <returns>The elements whose side inputs are ready, which are valid until the next call.</returns>
    public ReadOnlySpan<byte> Filter(ReadOnlySpan<byte> elements, int keyGroup = NoKeyGroup)
    {
        if (readiness.IsAlwaysReady)
        {
            return elements;
        }

        var exploded = Explode(elements);
        var byWindow = readiness.Resolve(exploded);
        _ready.Clear();
        foreach (var element in task.Coder.In(exploded))
        {
            var window = byWindow[element.Window];
            if (window.IsFreed)
            {
                drops.LateElements++;
            }
            else if (window.Wait is { } wait)
            {
                pushback.AddWaiting(element, keyGroup, wait);
            }
            else
            {
                _ready.Write(element.Bytes);
            }
        }

        return _ready.Span;
    }

    public void Dispose()
    {
        _exploded.Dispose();
        _ready.Dispose();
    }

    /// <summary>Retries each section that may be ready, and keeps each row of sections between those as a part.</summary>
    private void RetryReadySections(PushbackIndex index, Action<FileRange> retry)
    {
        var firstWaiting = 0;
        for (var section = 0; section < index.Sections.Count; section++)
        {
            if (readiness.MayHaveEnded(index.WaitOf(section)))
            {
                KeepSections(index, firstWaiting, section);
                retry(index.BlocksOf(section));
                firstWaiting = section + 1;
            }
        }

        KeepSections(index, firstWaiting, index.Sections.Count);
    }

    private void KeepSections(PushbackIndex index, int first, int end)
    {
        if (first < end)
        {
            pushback.Keep(index.Slice(first, end));
        }
    }

    /// <summary>
    /// An element that is already late holds the watermark only where it was when the element came. It is then exactly as late in the
    /// next round. If it held the watermark at its own timestamp, one late element in each round would stop the watermark for ever.
    /// </summary>
    private long EarliestHoldOfStableInput()
    {
        var clocks = task.Clocks;
        if (task.Stage.Kind == Stage.Types.Kind.Groups)
        {
            // A pane may be behind the input's watermark and yet on time, because its key group held the output's.
            return task.Spec.KeyGroups.Select(group => group.Hold).Append(clocks.PreviousWatermark).Min();
        }

        return clocks.HasPreviousUpstreamWatermark ? clocks.PreviousUpstreamWatermark : clocks.PreviousWatermark;
    }

    /// <summary>Copies each element once for each of its windows, since some of them may be ready and others not.</summary>
    private ReadOnlySpan<byte> Explode(ReadOnlySpan<byte> elements)
    {
        _exploded.Clear();
        foreach (var element in task.Coder.In(elements))
        {
            if (element.InOneWindow)
            {
                _exploded.Write(element.Bytes);
            }
            else
            {
                task.Coder.Explode(element, _exploded);
            }
        }

        return _exploded.Span;
    }
}
