using System.Buffers.Binary;
using Google.Protobuf;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Model.Metrics;

/// <summary>Combines two values of each of Beam's metric types.</summary>
internal static class MetricPayloads
{
    public const string SumInt64 = "beam:metrics:sum_int64:v1";

    /// <summary>What the SDKs themselves keep of a string set.</summary>
    private const int MaxStringSetBytes = 1 << 20;

    private static readonly WireCoder Strings = new(new CoderShape());
    private static readonly WireCoder Integers = new(new CoderShape { Kind = CoderShape.Types.Kind.Varint });
    private static readonly WireCoder Doubles = new(new CoderShape { Kind = CoderShape.Types.Kind.Double });

    /// <summary>A type that is unknown or a payload that is malformed never fails a job: the newer value stands.</summary>
    public static ByteString Combine(string type, ByteString older, ByteString newer)
    {
        try
        {
            using var sum = new ByteBuffer();
            return TryCombine(KindOf(type, out var isDouble), isDouble, new ByteReader(older.Span), new ByteReader(newer.Span), sum)
                ? ByteString.CopyFrom(sum.Span)
                : newer;
        }
        catch (Exception e) when (e is InvalidDataException or InvalidProtocolBufferException)
        {
            return newer;
        }
    }

    /// <summary>"distribution" for <c>beam:metrics:distribution_int64:v1</c>.</summary>
    public static string KindOf(string type, out bool isDouble)
    {
        var name = type.Split(':') is ["beam", "metrics", var middle, "v1"] ? middle : "";
        isDouble = name.EndsWith("_double", StringComparison.Ordinal);
        return isDouble ? name[..^7] : name.EndsWith("_int64", StringComparison.Ordinal) ? name[..^6] : name;
    }

    public static double ReadNumber(ref ByteReader reader, bool isDouble) =>
        isDouble ? BinaryPrimitives.ReadDoubleBigEndian(reader.Read(8)) : reader.ReadVarint();

    private static bool TryCombine(string kind, bool isDouble, ByteReader a, ByteReader b, ByteBuffer sum)
    {
        switch (kind)
        {
            case "sum":
                Fold(ref a, ref b, isDouble, sum, (x, y) => x + y, (x, y) => x + y);
                return true;
            case "distribution":
                CombineDistributions(a, b, isDouble, sum);
                return true;
            case "latest":
                sum.Write(new ByteReader(a.Rest).ReadVarint() > new ByteReader(b.Rest).ReadVarint() ? a.Rest : b.Rest);
                return true;
            case "top_n" or "bottom_n":
                var coder = isDouble ? Doubles : Integers;
                var (first, second) = (coder.ReadMany(ref a), coder.ReadMany(ref b));
                var sign = kind == "top_n" ? -1 : 1;
                WriteIterable(sum, [.. first.Concat(second).OrderBy(value => sign * Number(value, isDouble)).Take(Math.Max(first.Count, second.Count))]);
                return true;
            case "set_string":
                var bytes = 0L;
                WriteIterable(sum, [.. Strings.ReadMany(ref a).Union(Strings.ReadMany(ref b), BytesComparer.Instance)
                    .TakeWhile(value => (bytes += value.Length) - value.Length <= MaxStringSetBytes)]);
                return true;
            case "bounded_trie":
                sum.Write(BoundedTries.Merge(BoundedTrie.Parser.ParseFrom(a.Rest), BoundedTrie.Parser.ParseFrom(b.Rest)).ToByteArray());
                return true;
            case "histogram":
                sum.Write(CombineHistograms(HistogramValue.Parser.ParseFrom(a.Rest), HistogramValue.Parser.ParseFrom(b.Rest)).ToByteArray());
                return true;
            default:
                return false;
        }
    }

    private static void CombineDistributions(ByteReader a, ByteReader b, bool isDouble, ByteBuffer sum)
    {
        // The minimum and maximum of an empty distribution are placeholders, which differ among SDKs.
        if (new ByteReader(a.Rest).ReadVarint() == 0 || new ByteReader(b.Rest).ReadVarint() == 0)
        {
            sum.Write(new ByteReader(a.Rest).ReadVarint() == 0 ? b.Rest : a.Rest);
            return;
        }

        sum.WriteVarint(a.ReadVarint() + b.ReadVarint());
        Fold(ref a, ref b, isDouble, sum, (x, y) => x + y, (x, y) => x + y);
        Fold(ref a, ref b, isDouble, sum, Math.Min, Math.Min);
        Fold(ref a, ref b, isDouble, sum, Math.Max, Math.Max);
    }

    private static HistogramValue CombineHistograms(HistogramValue older, HistogramValue newer)
    {
        if (Equals(older.BucketOptions, newer.BucketOptions))
        {
            newer.Count += older.Count;
            newer.BucketCounts.AddRange(new long[Math.Max(0, older.BucketCounts.Count - newer.BucketCounts.Count)]);
            for (var i = 0; i < older.BucketCounts.Count; i++)
            {
                newer.BucketCounts[i] += older.BucketCounts[i];
            }
        }

        return newer;
    }

    private static void Fold(ref ByteReader a, ref ByteReader b, bool isDouble, ByteBuffer sum, Func<long, long, long> integers, Func<double, double, double> doubles)
    {
        if (isDouble)
        {
            BinaryPrimitives.WriteDoubleBigEndian(sum.Extend(8), doubles(ReadNumber(ref a, true), ReadNumber(ref b, true)));
        }
        else
        {
            sum.WriteVarint(integers(a.ReadVarint(), b.ReadVarint()));
        }
    }

    private static double Number(byte[] encoded, bool isDouble)
    {
        var reader = new ByteReader(encoded);
        return ReadNumber(ref reader, isDouble);
    }

    private static void WriteIterable(ByteBuffer output, List<byte[]> values)
    {
        output.WriteInt32(values.Count);
        values.ForEach(value => output.Write(value));
    }
}
