using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Shuffle.Grouping;

/// <summary>Where a fragment's values lie on disk, so that a large group can be read again without being kept in memory.</summary>
/// <param name="Elements">
/// Null if the extent holds only the values. If it holds whole elements, as a block that was grouped in place does, this is their coder.
/// </param>
public readonly record struct StoredValues(Extent Extent, ElementCoder? Elements = null)
{
    /// <summary>Appends the values to <paramref name="output"/>, end to end.</summary>
    public void CopyTo(ByteBuffer output)
    {
        var start = output.Length;
        Extent.CopyTo(output);
        if (Elements is null)
        {
            return;
        }

        // Each value is moved down over the timestamps, windows and keys before it. That never reaches an element that is yet to be read.
        var valuesEnd = start;
        foreach (var element in Elements.In(output.Span[start..]))
        {
            element.Value.CopyTo(output.Span[valuesEnd..]);
            valuesEnd += element.Value.Length;
        }

        output.Truncate(valuesEnd);
    }
}
