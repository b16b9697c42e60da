using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Worker.Files;

namespace JobServer.Worker.SideInputs;

/// <summary>
/// Takes what a task leaves for a later round: the elements that it pushes back, and the earlier parts that go on waiting. It sorts
/// the elements by what they wait for, and gives them to a <see cref="PushbackFile"/>. Only the task's thread calls it.
/// </summary>
internal sealed class PushbackWriter(ElementCoder coder, TaskFiles files, TaskReport report) : IDisposable
{
    /// <summary>More than this is sorted in several batches, each of which may become a part of its own.</summary>
    private const int MaxUnsortedBytes = 4 << 20;

    private readonly PushbackFile _file = new(coder, files, report);

    /// <summary>Elements of one key group that wait for side inputs, in the order in which they came.</summary>
    private readonly ByteBuffer _unsorted = new();
    private readonly List<Stretch> _stretches = [];
    private int _unsortedKeyGroup;

    /// <summary>The earliest hold of all that the task leaves, which the stage's watermark must not pass.</summary>
    public long Hold { get; private set; } = EventTime.Never;

    public void AddWaiting(Element element, int keyGroup, SideInputWait wait)
    {
        if (keyGroup != _unsortedKeyGroup || _unsorted.Length >= MaxUnsortedBytes)
        {
            WriteSorted();
            _unsortedKeyGroup = keyGroup;
        }

        var start = _unsorted.Length;
        _unsorted.Write(element.Bytes);
        if (_stretches.Count > 0 && _stretches[^1].Wait == wait)
        {
            _stretches[^1] = _stretches[^1] with { End = _unsorted.Length };
        }
        else
        {
            _stretches.Add(new Stretch(wait, start, _unsorted.Length));
        }

        Hold = Math.Min(Hold, element.Timestamp);
    }

    /// <summary>Adds an element that waits only to become stable.</summary>
    /// <param name="hold">The time at which it holds the stage's watermark.</param>
    public void AddToMakeStable(Element element, int keyGroup, long hold)
    {
        // The elements that wait for a side input came earlier, and must stay before this one.
        WriteSorted();
        _file.Add(element, keyGroup, wait: null, hold);
        Hold = Math.Min(Hold, hold);
    }

    /// <summary>Lets a part of an earlier round's file go on waiting where it is.</summary>
    public void Keep(PushedBack part)
    {
        report.PushedBack.Add(part);
        Hold = Math.Min(Hold, part.MinTimestamp);
    }

    /// <summary>Uploads the file, if anything was pushed back.</summary>
    public void Save()
    {
        WriteSorted();
        _file.Save();
    }

    public void Dispose()
    {
        _unsorted.Dispose();
        _file.Dispose();
    }

    private void WriteSorted()
    {
        if (_stretches.Count == 0)
        {
            return;
        }

        // LINQ's sort is stable, so the elements of a window keep their order.
        foreach (var stretch in _stretches.OrderBy(stretch => (stretch.Wait.Channel, stretch.Wait.Until)))
        {
            foreach (var element in coder.In(_unsorted.Span[stretch.Start..stretch.End]))
            {
                _file.Add(element, _unsortedKeyGroup, stretch.Wait, element.Timestamp);
            }
        }

        _stretches.Clear();
        _unsorted.Clear();
    }

    /// <summary>Consecutive elements of <see cref="_unsorted"/> that have the same wait.</summary>
    private readonly record struct Stretch(SideInputWait Wait, int Start, int End);
}
