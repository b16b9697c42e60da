using JobServer.Model.Coders;
using JobServer.Shuffle;

namespace JobServer.Worker.Bundles;

/// <summary>
/// Finds where <see cref="ElementBundler"/> may cut the input of a stage that follows a keyed Reshuffle. The elements of one
/// key group arrive together, so a cut where the key group changes divides no key.
/// </summary>
internal sealed class KeyGroupRuns(ElementCoder coder, int keyGroupCount)
{
    /// <summary>The key group of the last run that was measured.</summary>
    private int? _keyGroup;

    /// <summary>Measures the elements at the start of <paramref name="elements"/> that are of one key group.</summary>
    /// <param name="continuesPrevious">Whether the elements measured before were of that key group too.</param>
    /// <returns>Their length in bytes.</returns>
    public int MeasureNext(ReadOnlySpan<byte> elements, out bool continuesPrevious)
    {
        var previous = _keyGroup;
        var length = 0;
        foreach (var element in coder.In(elements))
        {
            var keyGroup = KeyHash.Group(element.Key, keyGroupCount);
            if (length > 0 && keyGroup != _keyGroup)
            {
                break;
            }

            _keyGroup = keyGroup;
            length += element.Bytes.Length;
        }

        continuesPrevious = _keyGroup == previous;
        return length;
    }
}
