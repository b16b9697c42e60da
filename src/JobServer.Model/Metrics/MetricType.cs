using System.Buffers.Binary;
using JobServer.Model.Coders;
using JobServer.Protocol;

namespace JobServer.Model.Metrics;

/// <summary>
/// The type URN of a metric, taken apart: <c>beam:metrics:distribution_int64:v1</c> is a distribution whose numbers are integers.
/// The constants say how each kind's payload is encoded, as specified under MonitoringInfoTypeUrns in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/metrics.proto
/// </summary>
/// <param name="Kind">One of the constants, or something else for a type that the runner does not know.</param>
/// <param name="IsDouble">Whether the payload's numbers are big-endian doubles. Otherwise they are varints.</param>
internal readonly record struct MetricType(string Kind, bool IsDouble)
{
    /// <summary>A counter: one number.</summary>
    public const string Sum = "sum";

    /// <summary>A varint count, and then three numbers: the sum, the minimum and the maximum.</summary>
    public const string Distribution = "distribution";

    /// <summary>A gauge: a varint timestamp in milliseconds, and then a number.</summary>
    public const string Latest = "latest";

    /// <summary>An iterable of the largest numbers seen.</summary>
    public const string TopN = "top_n";

    /// <summary>An iterable of the smallest numbers seen.</summary>
    public const string BottomN = "bottom_n";

    /// <summary>An iterable of length-prefixed strings.</summary>
    public const string StringSet = "set_string";

    /// <summary>A BoundedTrie message.</summary>
    public const string BoundedTrie = "bounded_trie";

    /// <summary>A HistogramValue message.</summary>
    public const string Histogram = "histogram";

    private const string DoubleSuffix = "_double";
    private const string IntegerSuffix = "_int64";

    private static readonly WireCoder IntegerCoder = new(new CoderShape { Kind = CoderShape.Types.Kind.Varint });
    private static readonly WireCoder DoubleCoder = new(new CoderShape { Kind = CoderShape.Types.Kind.Double });

    public static WireCoder StringCoder { get; } = new(new CoderShape { Kind = CoderShape.Types.Kind.LengthPrefixed });

    public WireCoder NumberCoder => IsDouble ? DoubleCoder : IntegerCoder;

    public static MetricType Parse(string urn)
    {
        if (urn.Split(':') is not ["beam", "metrics", var name, "v1"])
        {
            return new MetricType("", IsDouble: false);
        }

        if (name.EndsWith(DoubleSuffix, StringComparison.Ordinal))
        {
            return new MetricType(name[..^DoubleSuffix.Length], IsDouble: true);
        }

        if (name.EndsWith(IntegerSuffix, StringComparison.Ordinal))
        {
            return new MetricType(name[..^IntegerSuffix.Length], IsDouble: false);
        }

        return new MetricType(name, IsDouble: false);
    }

    public double ReadNumber(ref ByteReader reader) =>
        IsDouble ? BinaryPrimitives.ReadDoubleBigEndian(reader.Read(sizeof(double))) : reader.ReadVarint();
}
