using JobServer.Model.Coders;
using JobServer.Protocol;

namespace JobServer.Shuffle.Grouping;

/// <summary>The order of fragments: by hash, and then by comparing. If windows merge, the hash is of the key alone.</summary>
internal sealed class GroupOrder(ElementCoder coder, bool merging)
{
    private readonly bool _hashesWindow = !merging && !coder.Window.IsGlobal;
    private readonly bool _byStart = merging && coder.Window.Wire.Kind == CoderShape.Types.Kind.IntervalWindow;

    public ElementCoder Coder { get; } = coder;

    public uint Hash(Element element) => (uint)(KeyHash.Of(element.Key) + (_hashesWindow ? KeyHash.Of(element.Window) : 0));

    public int Compare(ReadOnlySpan<byte> keyA, ReadOnlySpan<byte> windowA, ReadOnlySpan<byte> keyB, ReadOnlySpan<byte> windowB)
    {
        var order = keyA.SequenceCompareTo(keyB);
        if (order == 0 && _byStart)
        {
            order = WindowCoder.ReadInterval(windowA).Start.CompareTo(WindowCoder.ReadInterval(windowB).Start);
        }

        return order != 0 ? order : windowA.SequenceCompareTo(windowB);
    }
}
