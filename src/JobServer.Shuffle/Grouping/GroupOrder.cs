using System.Runtime.CompilerServices;
using JobServer.Model.Coders;
using JobServer.Protocol;

namespace JobServer.Shuffle.Grouping;

/// <summary>
/// The order in which a <see cref="Grouper"/> sorts: by <see cref="Hash"/>, and among equal hashes by <see cref="Compare"/>. Grouping
/// needs only that equal keys end up together, and sorting by a hash rarely has to look at the keys.
/// </summary>
/// <param name="merging">Whether windows will be merged. If so, the hash leaves out the window, to keep a key's windows together.</param>
internal sealed class GroupOrder(ElementCoder coder, bool merging)
{
    private readonly bool _hashesWindow = !merging && !coder.Window.IsGlobal;
    private readonly bool _ordersWindowsByStart = merging && coder.Window.Wire.Kind == CoderShape.Types.Kind.IntervalWindow;

    public ElementCoder Coder { get; } = coder;

    /// <summary>Takes the lower half of the hash. The upper half chose the bucket, so it varies little among one task's keys.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public uint Hash(Element element)
    {
        var hash = KeyHash.Of(element.Key);
        if (_hashesWindow)
        {
            hash += KeyHash.Of(element.Window);
        }

        return (uint)hash;
    }

    public int Compare(ReadOnlySpan<byte> keyA, ReadOnlySpan<byte> windowA, ReadOnlySpan<byte> keyB, ReadOnlySpan<byte> windowB)
    {
        var order = keyA.SequenceCompareTo(keyB);
        if (order == 0 && _ordersWindowsByStart)
        {
            // Sessions can then be merged in one pass. The bytes alone would order them by their end.
            order = WindowCoder.ReadInterval(windowA).Start.CompareTo(WindowCoder.ReadInterval(windowB).Start);
        }

        return order != 0 ? order : windowA.SequenceCompareTo(windowB);
    }
}
