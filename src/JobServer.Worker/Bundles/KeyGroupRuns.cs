using JobServer.Shuffle;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>
/// Finds where the input of a stage after a keyed Reshuffle may be cut. Elements of one key group arrive together, so no key is divided
/// by a cut where the key group changes.
/// </summary>
internal sealed class KeyGroupRuns(Attempt attempt)
{
    private int _group = -1;

    /// <summary>Measures the elements at the start of <paramref name="elements"/> that are of one key group.</summary>
    /// <param name="continuesPrevious">Whether the elements measured before were of that key group too.</param>
    /// <returns>Their length in bytes.</returns>
    public int Next(ReadOnlySpan<byte> elements, out bool continuesPrevious)
    {
        var previous = _group;
        var length = 0;
        foreach (var element in attempt.Coder.In(elements))
        {
            var group = KeyHash.Group(element.Key, attempt.Spec.KeyGroupCount);
            if (length > 0 && group != _group)
            {
                break;
            }

            _group = group;
            length += element.Bytes.Length;
        }

        continuesPrevious = _group == previous;
        return length;
    }
}
