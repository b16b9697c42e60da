using JobServer.Model;

namespace JobServer.Storage.SideInputs;

/// <summary>Where a side input's data lies in its table. Windows are bare.</summary>
public static class SideInputKeys
{
    public const byte Windows = (byte)'W';

    private const byte Values = (byte)'V';

    /// <summary>What the addresses of a window's bags start with. Each goes on with a length-prefixed key, which is empty for an iterable.</summary>
    public static void WriteWindowPrefix(ByteBuffer output, ReadOnlySpan<byte> window)
    {
        output.Clear();
        output.WriteByte(Values);
        output.WriteLengthPrefixed(window);
    }

    /// <summary>An empty entry that says a window has data. They are in the order in which windows end.</summary>
    public static void WriteMarker(ByteBuffer output, long maxTimestamp, ReadOnlySpan<byte> window)
    {
        output.Clear();
        output.WriteByte(Windows);
        output.WriteTimestamp(maxTimestamp);
        output.Write(window);
    }
}
