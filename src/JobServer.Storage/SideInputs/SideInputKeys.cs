using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Storage.SideInputs;

/// <summary>
/// The keys of a side input's table, which <see cref="SideInputIndexer"/> writes and workers read. Checkpoints depend on them.
/// <code>
/// 'V' | length-prefixed window | length-prefixed key   the address of a bag of values; the key is empty if the view has none
/// 'W' | max timestamp | window                         an empty marker, which says that the window has data
/// </code>
/// Markers sort by the end of their window, so those that have expired come first. Each window is as
/// <see cref="WindowCoder.WithoutRunnerPrefix"/> gives it, since that is how a harness asks for it.
/// </summary>
public static class SideInputKeys
{
    internal const byte MarkerTag = (byte)'W';

    private const byte ValuesTag = (byte)'V';
    private const int MarkerTimestampOffset = sizeof(byte);
    private const int MarkerWindowOffset = MarkerTimestampOffset + TimestampCoder.Size;

    /// <summary>Replaces the buffer's contents with what the addresses of all of a window's bags start with.</summary>
    public static void WriteWindowPrefix(ByteBuffer output, ReadOnlySpan<byte> window)
    {
        output.Clear();
        output.WriteByte(ValuesTag);
        output.WriteLengthPrefixed(window);
    }

    /// <summary>Replaces the buffer's contents with the key of a window's marker.</summary>
    public static void WriteMarker(ByteBuffer output, long maxTimestamp, ReadOnlySpan<byte> window)
    {
        output.Clear();
        output.WriteByte(MarkerTag);
        output.WriteTimestamp(maxTimestamp);
        output.Write(window);
    }

    /// <summary>Replaces the buffer's contents with the address of a bag.</summary>
    internal static void WriteAddress(ByteBuffer output, ReadOnlySpan<byte> window, ReadOnlySpan<byte> key)
    {
        WriteWindowPrefix(output, window);
        output.WriteLengthPrefixed(key);
    }

    internal static long MaxTimestampOf(ReadOnlySpan<byte> marker) => new ByteReader(marker[MarkerTimestampOffset..]).ReadTimestamp();

    internal static ReadOnlySpan<byte> WindowOf(ReadOnlySpan<byte> marker) => marker[MarkerWindowOffset..];
}
