namespace JobServer.Model.Coders;

/// <summary>
/// The parts of one encoded windowed value, as <see cref="ElementCoder"/> found them. Nothing is decoded or copied, so it is valid only
/// as long as the bytes that it was read from. Offsets count from the start of <see cref="Bytes"/>.
/// </summary>
public readonly ref struct Element(ReadOnlySpan<byte> bytes, bool inOneWindow, int paneOffset, int keyOffset, int valueOffset)
{
    public ReadOnlySpan<byte> Bytes { get; } = bytes;

    /// <summary>
    /// Whether the list of windows starts with a count of one. If it does not, <see cref="ElementCoder.Explode"/> gives elements that do.
    /// </summary>
    public bool InOneWindow { get; } = inOneWindow;

    public int PaneOffset { get; } = paneOffset;

    public int KeyOffset { get; } = keyOffset;

    public int ValueOffset { get; } = valueOffset;

    public long Timestamp => TimestampCoder.Read(Bytes);

    /// <summary>The encoded window. It is meaningful only if the element is <see cref="InOneWindow"/>.</summary>
    public ReadOnlySpan<byte> Window => Bytes[ElementCoder.WindowOffset..PaneOffset];

    public PaneTiming Timing => Pane.TimingOf(Bytes[PaneOffset]);

    /// <summary>The encoded key of a KV. It is empty for any other element.</summary>
    public ReadOnlySpan<byte> Key => Bytes[KeyOffset..ValueOffset];

    /// <summary>The encoded value of a KV, or the whole value of any other element.</summary>
    public ReadOnlySpan<byte> Value => Bytes[ValueOffset..];

    public ReadOnlySpan<byte> KeyAndValue => Bytes[KeyOffset..];
}
