using JobServer.Model;

namespace JobServer.Shuffle.Grouping;

/// <summary>
/// Walks fragments: runs of values with one key and window, of about a megabyte at most. Fragments of one key and window are
/// adjacent. If windows merge, so are those of one key, with intervals in order of their start.
/// Spans are valid until the next move.
/// </summary>
public abstract class FragmentCursor : IDisposable
{
    internal const int FragmentBytes = 1 << 20;

    public abstract ReadOnlySpan<byte> Key { get; }

    public abstract ReadOnlySpan<byte> Window { get; }

    public int Count { get; protected set; }

    public int ValueBytes { get; protected set; }

    /// <summary>The least timestamp that is not behind the grouper's watermark, or <see cref="EventTime.Never"/>.</summary>
    public long Earliest { get; protected set; }

    public long Latest { get; protected set; }

    /// <summary>Where the values lie, if that is on disk. It is valid until the task ends.</summary>
    public virtual StoredValues? Stored => null;

    internal uint Hash { get; private protected set; }

    public abstract bool MoveNext();

    /// <summary>Appends the values, end to end.</summary>
    public abstract void CopyValues(ByteBuffer output);

    public void Dispose()
    {
        Release();
        GC.SuppressFinalize(this);
    }

    protected virtual void Release()
    {
    }
}
