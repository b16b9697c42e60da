using System.Buffers.Binary;

namespace JobServer.Model.Coders;

/// <summary>One encoded windowed value, where it lies.</summary>
public readonly ref struct Element(ReadOnlySpan<byte> bytes, bool inOneWindow, int paneOffset, int keyOffset, int valueOffset)
{
    public ReadOnlySpan<byte> Bytes { get; } = bytes;

    public bool InOneWindow { get; } = inOneWindow;

    public int PaneOffset { get; } = paneOffset;

    public int KeyOffset { get; } = keyOffset;

    public int ValueOffset { get; } = valueOffset;

    public long Timestamp => BinaryPrimitives.ReadInt64BigEndian(Bytes) ^ long.MinValue;

    /// <summary>Only if <see cref="InOneWindow"/>.</summary>
    public ReadOnlySpan<byte> Window => Bytes[ElementCoder.WindowOffset..PaneOffset];

    public PaneTiming Timing => (PaneTiming)((Bytes[PaneOffset] >> 2) & 3);

    /// <summary>Empty unless the element is a KV.</summary>
    public ReadOnlySpan<byte> Key => Bytes[KeyOffset..ValueOffset];

    /// <summary>What follows the key.</summary>
    public ReadOnlySpan<byte> Value => Bytes[ValueOffset..];

    public ReadOnlySpan<byte> KeyAndValue => Bytes[KeyOffset..];
}
