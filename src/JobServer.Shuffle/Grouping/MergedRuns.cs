using JobServer.Model;

namespace JobServer.Shuffle.Grouping;

/// <summary>
/// Merges sorted runs of fragments into one. Among fragments of the same key and window, those of an earlier run come first.
/// Disposing it disposes the runs.
/// </summary>
internal sealed class MergedRuns : FragmentCursor
{
    private const int NoRun = -1;

    private readonly List<FragmentCursor> _runs;
    private readonly GroupOrder _order;

    /// <summary>The indices of the unfinished runs other than the current one, ordered by the fragment that each is at.</summary>
    private readonly PriorityQueue<int, int> _waiting;
    private int _current = NoRun;

    public MergedRuns(List<FragmentCursor> runs, GroupOrder order)
    {
        _runs = runs;
        _order = order;
        _waiting = new PriorityQueue<int, int>(Comparer<int>.Create(CompareRuns));
        for (var i = 0; i < runs.Count; i++)
        {
            if (runs[i].MoveNext())
            {
                _waiting.Enqueue(i, i);
            }
        }
    }

    public override ReadOnlySpan<byte> Key => _runs[_current].Key;

    public override ReadOnlySpan<byte> Window => _runs[_current].Window;

    public override StoredValues? Stored => _runs[_current].Stored;

    public override bool MoveNext()
    {
        if (_current != NoRun && _runs[_current].MoveNext())
        {
            // Doing both at once costs a single comparison if the current run is still the first.
            _current = _waiting.EnqueueDequeue(_current, _current);
        }
        else if (_waiting.Count > 0)
        {
            _current = _waiting.Dequeue();
        }
        else
        {
            _current = NoRun;
            return false;
        }

        Summary = _runs[_current].Summary;
        return true;
    }

    public override void CopyValues(ByteBuffer output) => _runs[_current].CopyValues(output);

    protected override void Release()
    {
        foreach (var run in _runs)
        {
            run.Dispose();
        }
    }

    private int CompareRuns(int indexA, int indexB)
    {
        var a = _runs[indexA];
        var b = _runs[indexB];
        if (a.Summary.Hash != b.Summary.Hash)
        {
            return a.Summary.Hash.CompareTo(b.Summary.Hash);
        }

        var order = _order.Compare(a.Key, a.Window, b.Key, b.Window);
        return order != 0 ? order : indexA.CompareTo(indexB);
    }
}
