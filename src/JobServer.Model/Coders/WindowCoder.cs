using JobServer.Protocol;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Model.Coders;

/// <summary>
/// Reads what the runner needs from an encoded window. Threads may share it.
/// <list type="bullet">
/// <item>The global window takes no bytes.</item>
/// <item>An interval window is the timestamp of its end, which it excludes, and then its length as a varint.</item>
/// <item>A custom window is its max timestamp, and then bytes that only its SDK can read.</item>
/// </list>
/// See IntervalWindowCoder in
/// https://github.com/apache/beam/blob/master/sdks/java/core/src/main/java/org/apache/beam/sdk/transforms/windowing/IntervalWindow.java
/// and CUSTOM_WINDOW in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </summary>
public sealed class WindowCoder(CoderShape shape)
{
    public WireCoder Wire { get; } = new(shape);

    public bool IsGlobal => Wire.Kind == Kind.GlobalWindow;

    public static (long Start, long End) ReadInterval(ReadOnlySpan<byte> window)
    {
        var reader = new ByteReader(window);
        var end = reader.ReadTimestamp();
        var length = reader.ReadVarint();
        return (end - length, end);
    }

    public static void WriteInterval(ByteBuffer output, long start, long end)
    {
        output.WriteTimestamp(end);
        output.WriteVarint(end - start);
    }

    /// <summary>The last instant in the window.</summary>
    public long MaxTimestamp(ReadOnlySpan<byte> window) => Wire.Kind switch
    {
        Kind.IntervalWindow => new ByteReader(window).ReadTimestamp() - 1,
        Kind.CustomWindow => new ByteReader(window).ReadTimestamp(),
        _ => EventTime.EndOfGlobalWindow,
    };

    /// <summary>
    /// The window as its WindowFn's own coder writes it, which is how a harness names it in a state request. For a custom window, that
    /// leaves out the max timestamp and any length prefix, which the runner's coder adds.
    /// </summary>
    public ReadOnlySpan<byte> WithoutRunnerPrefix(ReadOnlySpan<byte> window)
    {
        if (Wire.Kind != Kind.CustomWindow)
        {
            return window;
        }

        var reader = new ByteReader(window);
        reader.ReadTimestamp();
        return Wire.Parts[0].Kind == Kind.LengthPrefixed ? reader.ReadLengthPrefixed() : reader.Rest;
    }
}
