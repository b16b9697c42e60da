using JobServer.Model;

namespace JobServer.Worker.State;

/// <summary>
/// Writes timers for the harness. A timer on the wire is its key, tag, windows and clear flag. Unless it is cleared, its fire
/// time, hold time and pane follow. See TIMER in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto.
/// </summary>
internal static class TimerEncoding
{
    /// <summary>The clear flag of a timer that is set, or that fires.</summary>
    public const byte NotCleared = 0;

    /// <summary>The fire time and the hold time.</summary>
    public const int TimestampsBytes = 2 * sizeof(long);

    private const int OneWindow = 1;

    /// <summary>Writes a timer that fires, up to its clear flag. The caller adds the times and the pane.</summary>
    public static void WriteHeader(ByteBuffer output, ReadOnlySpan<byte> keyAndWindow, ReadOnlySpan<byte> tag)
    {
        var reader = new ByteReader(keyAndWindow);
        var key = reader.ReadLengthPrefixed();
        var window = reader.ReadLengthPrefixed();
        output.Write(key);
        output.WriteLengthPrefixed(tag);
        output.WriteInt32(OneWindow);
        output.Write(window);
        output.WriteByte(NotCleared);
    }
}
