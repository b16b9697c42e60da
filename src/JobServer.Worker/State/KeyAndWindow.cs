using JobServer.Model;

namespace JobServer.Worker.State;

/// <summary>
/// Encodes the scope of a stateful DoFn's state and timers: a key and a window, each length-prefixed. It is the name of a
/// window in the index of expiries, and the start of a timer's name.
/// </summary>
internal static class KeyAndWindow
{
    public static void Write(ByteBuffer output, ReadOnlySpan<byte> key, ReadOnlySpan<byte> window)
    {
        output.WriteLengthPrefixed(key);
        output.WriteLengthPrefixed(window);
    }

    public static ReadOnlySpan<byte> KeyOf(ReadOnlySpan<byte> keyAndWindow) => new ByteReader(keyAndWindow).ReadLengthPrefixed();

    public static ReadOnlySpan<byte> WindowOf(ReadOnlySpan<byte> keyAndWindow)
    {
        var reader = new ByteReader(keyAndWindow);
        reader.ReadLengthPrefixed();
        return reader.ReadLengthPrefixed();
    }

    /// <summary>The key and window that a timer's name starts with.</summary>
    public static ReadOnlySpan<byte> OfTimer(ReadOnlySpan<byte> name)
    {
        var reader = new ByteReader(name);
        reader.ReadLengthPrefixed();
        reader.ReadLengthPrefixed();
        return name[..^reader.Rest.Length];
    }
}
