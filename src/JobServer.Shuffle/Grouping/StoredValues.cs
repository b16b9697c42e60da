using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Shuffle.Grouping;

/// <summary>Whole values in a file.</summary>
/// <param name="Elements">If they lie there as elements still: their coder, by which all but the values is cut out when they are read.</param>
public readonly record struct StoredValues(Extent Extent, ElementCoder? Elements = null)
{
    public void CopyTo(ByteBuffer output)
    {
        var end = output.Length;
        Extent.CopyTo(output);
        if (Elements is null)
        {
            return;
        }

        foreach (var element in Elements.In(output.Span[end..]))
        {
            element.Value.CopyTo(output.Span[end..]);
            end += element.Value.Length;
        }

        output.Truncate(end);
    }
}
