namespace JobServer.Storage.Tables;

/// <summary>
/// Walks the entries of a memtable or a run in the order of their keys. It starts before the first, and its spans are valid until the
/// next move.
/// </summary>
internal abstract class EntryCursor : IDisposable
{
    public abstract ReadOnlySpan<byte> Key { get; }

    /// <summary>Empty for a tombstone.</summary>
    public abstract ReadOnlySpan<byte> Value { get; }

    /// <summary>Whether the entry records a deletion, and so only hides older entries with its key.</summary>
    public abstract bool IsTombstone { get; }

    public abstract bool MoveNext();

    public virtual void Dispose()
    {
    }
}
