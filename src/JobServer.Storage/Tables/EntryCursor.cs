using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>Walks entries in the order of their keys. Spans are valid until the next move.</summary>
internal abstract class EntryCursor : IDisposable
{
    public abstract ReadOnlySpan<byte> Key { get; }

    public abstract ReadOnlySpan<byte> Value { get; }

    /// <summary>The entry only hides older ones with its key.</summary>
    public abstract bool Deleted { get; }

    public abstract bool MoveNext();

    public virtual void Dispose()
    {
    }
}

/// <summary>Several cursors, oldest first, as one: of entries with the same key, only the newest shows.</summary>
internal sealed class MergedCursor(List<EntryCursor> sources) : EntryCursor
{
    private readonly List<EntryCursor> _live = [.. sources];
    private readonly List<EntryCursor> _atKey = [.. sources];

    public override ReadOnlySpan<byte> Key => _atKey[^1].Key;

    public override ReadOnlySpan<byte> Value => _atKey[^1].Value;

    public override bool Deleted => _atKey[^1].Deleted;

    public override bool MoveNext()
    {
        foreach (var source in _atKey)
        {
            if (!source.MoveNext())
            {
                _live.Remove(source);
            }
        }

        _atKey.Clear();
        foreach (var source in _live)
        {
            var order = _atKey.Count == 0 ? 0 : source.Key.SequenceCompareTo(Key);
            if (order < 0)
            {
                _atKey.Clear();
            }

            if (order <= 0)
            {
                _atKey.Add(source);
            }
        }

        return _atKey.Count > 0;
    }

    public override void Dispose()
    {
        sources.ForEach(source => source.Dispose());
        base.Dispose();
    }
}
