using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Execution.Tests;

/// <summary>Elements of KV&lt;varint, varint&gt; in interval windows, and their groups.</summary>
internal static class Shapes
{
    public static ElementShape Pairs => new() { Window = Of(Kind.IntervalWindow), Value = Of(Kind.Kv, Of(Kind.Varint), Of(Kind.Varint)) };

    public static ElementShape Groups =>
        new() { Window = Of(Kind.IntervalWindow), Value = Of(Kind.Kv, Of(Kind.Varint), Of(Kind.Iterable, Of(Kind.Varint))) };

    public static CoderShape Of(Kind kind, params CoderShape[] parts) => new() { Kind = kind, Parts = { parts } };

    public static byte[] Encode(IEnumerable<Pair> pairs)
    {
        using ByteBuffer output = new(), window = new();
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

    public static List<long> Varints(ReadOnlySpan<byte> bytes)
    {
        var values = new List<long>();
        for (var reader = new ByteReader(bytes); !reader.AtEnd;)
        {
            values.Add(reader.ReadVarint());
        }

        return values;
    }
}

internal sealed record Pair(long Key, long Value, long Timestamp, long Start, long End);
