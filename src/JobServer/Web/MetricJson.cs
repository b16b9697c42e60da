using System.Buffers.Binary;
using System.Globalization;
using System.Text;
using System.Text.Json.Nodes;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Web;

/// <summary>Decodes the payload of each of Beam's metric types.</summary>
internal static class MetricJson
{
    private static readonly WireCoder Strings = new(new CoderShape());
    private static readonly WireCoder Integers = new(new CoderShape { Kind = CoderShape.Types.Kind.Varint });
    private static readonly WireCoder Doubles = new(new CoderShape { Kind = CoderShape.Types.Kind.Double });

    public static string KindOf(MonitoringInfo info) => (info.Type.Split(':') is ["beam", "metrics", var name, "v1"] ? name : "") switch
    {
        "sum_int64" or "sum_double" => "counter",
        "latest_int64" or "latest_double" => "gauge",
        "distribution_int64" or "distribution_double" => "distribution",
        "top_n_int64" or "top_n_double" => "topN",
        "bottom_n_int64" or "bottom_n_double" => "bottomN",
        "histogram_int64" or "histogram" => "histogram",
        "set_string" => "stringSet",
        "bounded_trie" => "boundedTrie",
        "progress" => "progress",
        _ => "unknown",
    };

    /// <returns>Null if the type is unknown or the payload is malformed.</returns>
    public static JsonNode? Value(MonitoringInfo info)
    {
        try
        {
            return Read(info);
        }
        catch (Exception error) when (error is InvalidDataException or InvalidProtocolBufferException)
        {
            return null;
        }
    }

    /// <summary>JSON has no NaN or infinity, so those are text.</summary>
    public static JsonNode Number(double value) => double.IsFinite(value) ? JsonValue.Create(value) : JsonValue.Create(value.ToString(CultureInfo.InvariantCulture));

    private static JsonNode? Read(MonitoringInfo info)
    {
        var reader = new ByteReader(info.Payload.Span);
        var kind = KindOf(info);
        var isDouble = kind == "progress" || info.Type.EndsWith("_double:v1", StringComparison.Ordinal);
        switch (kind)
        {
            case "counter":
                return Next(ref reader, isDouble);
            case "gauge":
                return new JsonObject { ["time"] = JobViews.ClampTime(reader.ReadVarint()), ["value"] = Next(ref reader, isDouble) };
            case "distribution":
                var count = reader.ReadVarint();
                return new JsonObject
                {
                    ["count"] = count,
                    ["sum"] = Next(ref reader, isDouble),
                    ["min"] = count == 0 ? null : Next(ref reader, isDouble),
                    ["max"] = count == 0 ? null : Next(ref reader, isDouble),
                };
            case "topN" or "bottomN" or "progress":
                return List((isDouble ? Doubles : Integers).ReadMany(ref reader).Select(encoded =>
                {
                    var one = new ByteReader(encoded);
                    return Next(ref one, isDouble);
                }));
            case "stringSet":
                return Texts(Strings.ReadMany(ref reader).Select(encoded => Encoding.UTF8.GetString(new ByteReader(encoded).ReadLengthPrefixed())).Order(StringComparer.Ordinal));
            case "boundedTrie":
                var trie = BoundedTrie.Parser.ParseFrom(info.Payload);
                return trie.Singleton.Count > 0 ? List([Path(trie.Singleton, truncated: false)])
                    : List(trie.Root is null or { Truncated: false, Children.Count: 0 } ? [] : Paths(trie.Root, []));
            case "histogram":
                return Histogram(HistogramValue.Parser.ParseFrom(info.Payload));
            default:
                return null;
        }
    }

    private static JsonObject Histogram(HistogramValue histogram)
    {
        JsonNode? Edge(int bucket) => histogram.BucketOptions switch
        {
            { Linear: { } linear } => Number(linear.Start + (linear.Width * bucket)),
            { Exponential: { } exponential } => Number(bucket == 0 ? 0 : Math.Pow(2, bucket * Math.Pow(2, -exponential.Scale))),
            _ => null,
        };
        return new()
        {
            ["count"] = histogram.Count,
            ["buckets"] = List(histogram.BucketCounts.Select((count, i) => new JsonObject { ["from"] = Edge(i), ["to"] = Edge(i + 1), ["count"] = count })),
        };
    }

    private static IEnumerable<JsonNode> Paths(BoundedTrieNode node, string[] prefix) => node.Children.Count == 0
        ? [Path(prefix, node.Truncated)]
        : node.Children.OrderBy(child => child.Key, StringComparer.Ordinal).SelectMany(child => Paths(child.Value, [.. prefix, child.Key]));

    private static JsonObject Path(IEnumerable<string> segments, bool truncated) => new() { ["path"] = Texts(segments), ["truncated"] = truncated };

    private static JsonNode Next(ref ByteReader reader, bool isDouble) =>
        isDouble ? Number(BinaryPrimitives.ReadDoubleBigEndian(reader.Read(8))) : JsonValue.Create(reader.ReadVarint());

    private static JsonArray Texts(IEnumerable<string> texts) => List(texts.Select(text => JsonValue.Create(text)));

    private static JsonArray List(IEnumerable<JsonNode?> items) => new([.. items]);
}
