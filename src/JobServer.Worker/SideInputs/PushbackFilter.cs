using JobServer.Model;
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

    /// <summary>Whether every side input is complete, so that nothing will wait for one.</summary>
    public bool SideInputsAreComplete => readiness.AllAreComplete;

    /// <inheritdoc cref="PushbackWriter.Hold"/>
    public long Hold => pushback.Hold;

    /// <summary>Filters again what earlier rounds pushed back, and passes on the elements that have become ready.</summary>
    public void RetryPushedBack(int keyGroup, Action<ReadOnlySpan<byte>> process) =>
        earlierRounds.Read(keyGroup, elements => process(Filter(elements, keyGroup)));

    /// <summary>Like <see cref="Filter"/>, for input that is new in this round, and so is not stable yet.</summary>
    public ReadOnlySpan<byte> FilterNew(ReadOnlySpan<byte> elements, int keyGroup = NoKeyGroup)
    {
        if (!task.Spec.PushBackInput)
        {
            return Filter(elements, keyGroup);
        }

        foreach (var element in task.Coder.In(elements))
        {
            pushback.Add(element, keyGroup, wait: null);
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
                pushback.Add(element, keyGroup, wait);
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
