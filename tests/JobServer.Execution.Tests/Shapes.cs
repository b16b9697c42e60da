using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Execution.Tests;

/// <summary>The encodings that the tests of shuffles and workers use, and helpers that write and read them.</summary>
internal static class Shapes
{
    /// <summary>KV&lt;varint, varint&gt; in interval windows.</summary>
    public static ElementShape Pairs =>
        new() { Window = Of(Kind.IntervalWindow), Value = Of(Kind.Kv, Of(Kind.Varint), Of(Kind.Varint)) };

    /// <summary>What a GroupByKey makes of <see cref="Pairs"/>.</summary>
    public static ElementShape Groups =>
        new() { Window = Of(Kind.IntervalWindow), Value = Of(Kind.Kv, Of(Kind.Varint), Of(Kind.Iterable, Of(Kind.Varint))) };

    public static CoderShape Of(Kind kind, params CoderShape[] parts) => new() { Kind = kind, Parts = { parts } };

    /// <summary>Encodes windowed values in the shape <see cref="Pairs"/>, end to end.</summary>
    public static byte[] Encode(IEnumerable<Pair> pairs)
    {
        using var output = new ByteBuffer();
        using var window = new ByteBuffer();
        foreach (var pair in pairs)
        {
            window.Clear();
            WindowCoder.WriteInterval(window, pair.Start, pair.End);
            ElementCoder.WriteHeader(output, pair.Timestamp, window.Span, Pane.NoFiring);
            output.WriteVarint(pair.Key);
            output.WriteVarint(pair.Value);
        }

        return output.ToArray();
    }

    /// <summary>Decodes varints until the bytes end.</summary>
    public static List<long> Varints(ReadOnlySpan<byte> bytes)
    {
        var values = new List<long>();
        var reader = new ByteReader(bytes);
        while (!reader.AtEnd)
        {
            values.Add(reader.ReadVarint());
        }

        return values;
    }
}

/// <summary>A key and value, with its timestamp, in the window from <paramref name="Start"/> to <paramref name="End"/>.</summary>
internal sealed record Pair(long Key, long Value, long Timestamp, long Start, long End);
