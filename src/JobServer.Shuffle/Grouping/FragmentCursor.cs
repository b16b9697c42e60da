using JobServer.Model;

namespace JobServer.Shuffle.Grouping;

/// <summary>
/// Walks the output of a <see cref="Grouper"/>, one fragment at a time. A fragment is some of the values of one key and window, about
/// a megabyte at most, so a group of any size can be read in bounded memory. Spans are valid until the next move.
/// </summary>
/// <remarks>
/// The fragments of one key and window are adjacent. If windows merge, so are all those of one key, and interval windows come in the
/// order of their start. Keys come in the order of their hashes, which means nothing to a reader.
/// </remarks>
public abstract class FragmentCursor : IDisposable
{
    /// <summary>A fragment ends with the value that brings it to this size.</summary>
    internal const int TargetFragmentBytes = 1 << 20;

    public abstract ReadOnlySpan<byte> Key { get; }

    public abstract ReadOnlySpan<byte> Window { get; }

    /// <summary>The number of values in the fragment.</summary>
    public int Count => Summary.Count;

    /// <summary>The total length of the values.</summary>
    public int ValueBytes => Summary.ValueBytes;

    /// <summary>The least timestamp that is not behind the grouper's watermark, or <see cref="EventTime.Never"/>.</summary>
    public long Earliest => Summary.Earliest;

    /// <summary>The greatest timestamp.</summary>
    public long Latest => Summary.Latest;

    /// <summary>Where the values lie, if they are on disk. This stays valid until the task ends, so they can be read later.</summary>
    public virtual StoredValues? Stored => null;

    internal FragmentSummary Summary { get; private protected set; }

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

/// <summary>The figures of a fragment, which <see cref="FragmentCursor"/> describes.</summary>
/// <param name="Hash">The <see cref="GroupOrder.Hash"/> of its elements.</param>
internal readonly record struct FragmentSummary(uint Hash, int Count, int ValueBytes, long Earliest, long Latest);
