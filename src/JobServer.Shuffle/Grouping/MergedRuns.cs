using JobServer.Model;

namespace JobServer.Shuffle.Grouping;

/// <summary>Several sorted runs as one. Among equal fragments, the earlier run's come first.</summary>
internal sealed class MergedRuns : FragmentCursor
{
    private readonly IReadOnlyList<FragmentCursor> _runs;
    private readonly PriorityQueue<int, int> _heads;
    private int _current = -1;

    public MergedRuns(IReadOnlyList<FragmentCursor> runs, GroupOrder groups)
    {
        _runs = runs;
        _heads = new PriorityQueue<int, int>(Comparer<int>.Create((x, y) =>
        {
            var (a, b) = (runs[x], runs[y]);
            var order = a.Hash != b.Hash ? a.Hash.CompareTo(b.Hash) : groups.Compare(a.Key, a.Window, b.Key, b.Window);
            return order != 0 ? order : x.CompareTo(y);
        }));
        for (var i = 0; i < runs.Count; i++)
        {
            if (runs[i].MoveNext())
            {
                _heads.Enqueue(i, i);
            }
        }
    }

    public override ReadOnlySpan<byte> Key => _runs[_current].Key;

    public override ReadOnlySpan<byte> Window => _runs[_current].Window;

    public override StoredValues? Stored => _runs[_current].Stored;

    public override bool MoveNext()
    {
        if (_current >= 0 && _runs[_current].MoveNext())
        {
            _current = _heads.EnqueueDequeue(_current, _current);
        }
        else if (!_heads.TryDequeue(out _current, out _))
        {
            _current = -1;
            return false;
        }

        var run = _runs[_current];
        (Hash, Count, ValueBytes, Earliest, Latest) = (run.Hash, run.Count, run.ValueBytes, run.Earliest, run.Latest);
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
}
