using JobServer.Protocol;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Model.Coders;

/// <summary>What the runner can tell about an encoded window.</summary>
public sealed class WindowCoder(CoderShape shape)
{
    public WireCoder Wire { get; } = new(shape);

    public bool IsGlobal => Wire.Kind == Kind.GlobalWindow;

    public static (long Start, long End) ReadInterval(ReadOnlySpan<byte> window)
    {
        var reader = new ByteReader(window);
        var end = reader.ReadTimestamp();
        return (end - reader.ReadVarint(), end);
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

    /// <summary>The window as its WindowFn's own coder writes it, without what the runner's coder adds to a custom one.</summary>
    public ReadOnlySpan<byte> Bare(ReadOnlySpan<byte> window)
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
