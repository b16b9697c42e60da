using System.Buffers.Binary;
using System.Globalization;
using System.Text;
using System.Text.Json.Nodes;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;

namespace JobServer.Web;

/// <summary>
/// Decodes the payload of each of Beam's metric types into JSON. The encodings are specified by MonitoringInfoTypeUrns in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/metrics.proto.
/// </summary>
internal static class MetricJson
{
    private static readonly WireCoder Strings = new(new CoderShape());
    private static readonly WireCoder Integers = new(new CoderShape { Kind = CoderShape.Types.Kind.Varint });
    private static readonly WireCoder Doubles = new(new CoderShape { Kind = CoderShape.Types.Kind.Double });

    /// <summary>The API's name for the metric's type. It does not tell integers from doubles.</summary>
    public static string KindOf(MonitoringInfo info) => TypeName(info) switch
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
        catch (Exception e) when (e is InvalidDataException or InvalidProtocolBufferException)
        {
            return null;
        }
    }

    /// <summary>JSON has no NaN or infinity, so those are text.</summary>
    public static JsonNode Number(double value) =>
        double.IsFinite(value) ? JsonValue.Create(value) : JsonValue.Create(value.ToString(CultureInfo.InvariantCulture));

    private static string TypeName(MonitoringInfo info) => info.Type.Split(':') is ["beam", "metrics", var name, "v1"] ? name : "";

    private static JsonNode? Read(MonitoringInfo info)
    {
        var reader = new ByteReader(info.Payload.Span);
        var isDouble = info.Type.EndsWith("_double:v1", StringComparison.Ordinal);
        return KindOf(info) switch
        {
            "counter" => ReadNumber(ref reader, isDouble),
            "gauge" => ReadGauge(ref reader, isDouble),
            "distribution" => ReadDistribution(ref reader, isDouble),
            "topN" or "bottomN" => ReadNumbers(ref reader, isDouble),
            "progress" => ReadNumbers(ref reader, isDouble: true),
            "stringSet" => ReadStringSet(ref reader),
            "boundedTrie" => TriePaths(BoundedTrie.Parser.ParseFrom(info.Payload)),
            "histogram" => Histogram(HistogramValue.Parser.ParseFrom(info.Payload)),
            _ => null,
        };
    }

    private static JsonNode ReadNumber(ref ByteReader reader, bool isDouble)
    {
        if (isDouble)
        {
            return Number(BinaryPrimitives.ReadDoubleBigEndian(reader.Read(sizeof(double))));
        }

        return JsonValue.Create(reader.ReadVarint());
    }

    private static JsonObject ReadGauge(ref ByteReader reader, bool isDouble)
    {
        var time = reader.ReadVarint();
        var value = ReadNumber(ref reader, isDouble);
        return new JsonObject { ["time"] = JobViews.ClampTime(time), ["value"] = value };
    }

    private static JsonObject ReadDistribution(ref ByteReader reader, bool isDouble)
    {
        var count = reader.ReadVarint();
        var sum = ReadNumber(ref reader, isDouble);

        // The bounds of an empty distribution are only placeholders.
        JsonNode? min = null;
        JsonNode? max = null;
        if (count != 0)
        {
            min = ReadNumber(ref reader, isDouble);
            max = ReadNumber(ref reader, isDouble);
        }

        return new JsonObject { ["count"] = count, ["sum"] = sum, ["min"] = min, ["max"] = max };
    }

    private static JsonArray ReadNumbers(ref ByteReader reader, bool isDouble)
    {
        var coder = isDouble ? Doubles : Integers;
        var numbers = new List<JsonNode>();
        foreach (var encoded in coder.ReadIterable(ref reader))
        {
            var numberReader = new ByteReader(encoded);
            numbers.Add(ReadNumber(ref numberReader, isDouble));
        }

        return ArrayOf(numbers);
    }

    private static JsonArray ReadStringSet(ref ByteReader reader)
    {
        var members = new List<string>();
        foreach (var encoded in Strings.ReadIterable(ref reader))
        {
            members.Add(Encoding.UTF8.GetString(new ByteReader(encoded).ReadLengthPrefixed()));
        }

        members.Sort(StringComparer.Ordinal);
        return ArrayOfStrings(members);
    }

    private static JsonObject Histogram(HistogramValue histogram)
    {
        var buckets = histogram.BucketCounts.Select((count, bucket) => new JsonObject
        {
            ["from"] = LowerBound(histogram, bucket),
            ["to"] = LowerBound(histogram, bucket + 1),
            ["count"] = count,
        });
        return new JsonObject { ["count"] = histogram.Count, ["buckets"] = ArrayOf(buckets) };
    }

    private static JsonNode? LowerBound(HistogramValue histogram, int bucket)
    {
        if (histogram.BucketOptions?.Linear is { } linear)
        {
            return Number(linear.Start + (linear.Width * bucket));
        }

        if (histogram.BucketOptions?.Exponential is { } exponential)
        {
            // Each bound is 2^(2^-scale) times the one before, except that the first bucket starts at 0.
            var doublingsPerBucket = Math.Pow(2, -exponential.Scale);
            return Number(bucket == 0 ? 0 : Math.Pow(2, bucket * doublingsPerBucket));
        }

        return null;
    }

    /// <summary>Lists the path to each leaf. A trie with one path is sent as that path, with no nodes.</summary>
    private static JsonArray TriePaths(BoundedTrie trie)
    {
        var paths = new List<JsonNode>();
        var hasEmptyRoot = trie.Root is null or { Truncated: false, Children.Count: 0 };
        if (trie.Singleton.Count > 0)
        {
            paths.Add(TriePath(trie.Singleton, truncated: false));
        }
        else if (!hasEmptyRoot)
        {
            AddTriePaths(trie.Root!, prefix: [], paths);
        }

        return ArrayOf(paths);
    }

    private static void AddTriePaths(BoundedTrieNode node, string[] prefix, List<JsonNode> paths)
    {
        if (node.Children.Count == 0)
        {
            paths.Add(TriePath(prefix, node.Truncated));
            return;
        }

        foreach (var (segment, child) in node.Children.OrderBy(entry => entry.Key, StringComparer.Ordinal))
        {
            AddTriePaths(child, [.. prefix, segment], paths);
        }
    }

    private static JsonObject TriePath(IEnumerable<string> segments, bool truncated) =>
        new() { ["path"] = ArrayOfStrings(segments), ["truncated"] = truncated };

    private static JsonArray ArrayOfStrings(IEnumerable<string> texts) => ArrayOf(texts.Select(text => JsonValue.Create(text)));

    private static JsonArray ArrayOf(IEnumerable<JsonNode?> items) => new([.. items]);
}
