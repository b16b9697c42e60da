namespace JobServer.Storage.Tables;

/// <summary>
/// Merges cursors, for a scan or a compaction. Of the entries that have the same key it shows only the newest, even if that is a
/// tombstone. A table has few runs, so it looks at every source on each move and needs no heap.
/// </summary>
/// <param name="sources">The cursors, oldest first. They are disposed with this one.</param>
internal sealed class MergedCursor(List<EntryCursor> sources) : EntryCursor
{
    private readonly List<EntryCursor> _unfinished = [.. sources];

    /// <summary>The sources that the next move must advance, oldest first: at the start all, and then those at the current key.</summary>
    private readonly List<EntryCursor> _atCurrentKey = [.. sources];

    public override ReadOnlySpan<byte> Key => Newest.Key;

    public override ReadOnlySpan<byte> Value => Newest.Value;

    public override bool IsTombstone => Newest.IsTombstone;

    private EntryCursor Newest => _atCurrentKey[^1];

    public override bool MoveNext()
    {
        foreach (var source in _atCurrentKey)
        {
            if (!source.MoveNext())
            {
                _unfinished.Remove(source);
            }
        }

        FindSourcesAtLeastKey();
        return _atCurrentKey.Count > 0;
    }

    public override void Dispose()
    {
        foreach (var source in sources)
        {
            source.Dispose();
        }

        base.Dispose();
    }

    private void FindSourcesAtLeastKey()
    {
        _atCurrentKey.Clear();
        foreach (var source in _unfinished)
        {
            var order = _atCurrentKey.Count == 0 ? 0 : source.Key.SequenceCompareTo(Key);
            if (order < 0)
            {
                _atCurrentKey.Clear();
            }

            if (order <= 0)
            {
                _atCurrentKey.Add(source);
            }
        }
    }
}
