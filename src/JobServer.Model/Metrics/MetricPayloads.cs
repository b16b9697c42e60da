using System.Buffers.Binary;
using Google.Protobuf;
using JobServer.Protocol.Monitoring;

namespace JobServer.Model.Metrics;

/// <summary>
/// Combines two encoded values of one metric, for <see cref="MetricSet"/>. <see cref="MetricType"/> describes each encoding.
/// </summary>
internal static class MetricPayloads
{
    /// <summary>
    /// A string set stops growing at this size. The SDKs stop at about the same: see STRING_SET_SIZE_LIMIT in
    /// https://github.com/apache/beam/blob/master/runners/core-java/src/main/java/org/apache/beam/runners/core/metrics/StringSetData.java
    /// </summary>
    private const int MaxStringSetBytes = 1 << 20;

    /// <summary>If the type is unknown or a payload is malformed, this returns the newer value: a metric must never fail a job.</summary>
    public static ByteString Combine(string typeUrn, ByteString older, ByteString newer)
    {
        var type = MetricType.Parse(typeUrn);
        try
        {
            return type.Kind switch
            {
                MetricType.Sum => CombineSums(type, older, newer),
                MetricType.Distribution => CombineDistributions(type, older, newer),
                MetricType.Latest => CombineGauges(older, newer),
                MetricType.TopN or MetricType.BottomN => CombineExtremes(type, older, newer),
                MetricType.StringSet => CombineStringSets(older, newer),
                MetricType.BoundedTrie => CombineTries(older, newer),
                MetricType.Histogram => CombineHistograms(older, newer),
                _ => newer,
            };
        }
        catch (Exception e) when (e is InvalidDataException or InvalidProtocolBufferException)
        {
            return newer;
        }
    }

    private static ByteString CombineSums(MetricType type, ByteString older, ByteString newer)
    {
        using var output = new ByteBuffer();
        var numbers = new NumberCombiner(type, older.Span, newer.Span, output);
        numbers.Add();
        return ByteString.CopyFrom(output.Span);
    }

    private static ByteString CombineDistributions(MetricType type, ByteString older, ByteString newer)
    {
        // The minimum and maximum of an empty distribution are placeholders, which differ among SDKs.
        var olderReader = new ByteReader(older.Span);
        var olderCount = olderReader.ReadVarint();
        if (olderCount == 0)
        {
            return newer;
        }

        var newerReader = new ByteReader(newer.Span);
        var newerCount = newerReader.ReadVarint();
        if (newerCount == 0)
        {
            return older;
        }

        using var output = new ByteBuffer();
        output.WriteVarint(olderCount + newerCount);
        var numbers = new NumberCombiner(type, olderReader.Rest, newerReader.Rest, output);
        numbers.Add();
        numbers.KeepMin();
        numbers.KeepMax();
        return ByteString.CopyFrom(output.Span);
    }

    private static ByteString CombineGauges(ByteString older, ByteString newer)
    {
        var olderTimestamp = new ByteReader(older.Span).ReadVarint();
        var newerTimestamp = new ByteReader(newer.Span).ReadVarint();
        return olderTimestamp > newerTimestamp ? older : newer;
    }

    /// <summary>The payload does not say what N is, so the result is as long as the longer of the two lists.</summary>
    private static ByteString CombineExtremes(MetricType type, ByteString older, ByteString newer)
    {
        var olderReader = new ByteReader(older.Span);
        var newerReader = new ByteReader(newer.Span);
        var olderValues = type.NumberCoder.ReadIterable(ref olderReader);
        var newerValues = type.NumberCoder.ReadIterable(ref newerReader);
        var count = Math.Max(olderValues.Count, newerValues.Count);
        var mostExtremeFirst = olderValues.Concat(newerValues).OrderBy(Rank);
        return EncodeIterable([.. mostExtremeFirst.Take(count)]);

        double Rank(byte[] encoded)
        {
            var reader = new ByteReader(encoded);
            var number = type.ReadNumber(ref reader);
            return type.Kind == MetricType.TopN ? -number : number;
        }
    }

    private static ByteString CombineStringSets(ByteString older, ByteString newer)
    {
        var olderReader = new ByteReader(older.Span);
        var newerReader = new ByteReader(newer.Span);
        var olderValues = MetricType.StringCoder.ReadIterable(ref olderReader);
        var newerValues = MetricType.StringCoder.ReadIterable(ref newerReader);
        var kept = new List<byte[]>();
        var keptBytes = 0L;
        foreach (var value in olderValues.Union(newerValues, BytesComparer.Instance))
        {
            kept.Add(value);
            keptBytes += value.Length;
            if (keptBytes > MaxStringSetBytes)
            {
                break;
            }
        }

        return EncodeIterable(kept);
    }

    private static ByteString CombineTries(ByteString older, ByteString newer)
    {
        var merged = BoundedTries.Merge(BoundedTrie.Parser.ParseFrom(older), BoundedTrie.Parser.ParseFrom(newer));
        return merged.ToByteString();
    }

    /// <summary>Counts can be added only if both histograms have the same buckets. Otherwise the newer one is kept.</summary>
    private static ByteString CombineHistograms(ByteString older, ByteString newer)
    {
        var earlier = HistogramValue.Parser.ParseFrom(older);
        var total = HistogramValue.Parser.ParseFrom(newer);
        if (!Equals(earlier.BucketOptions, total.BucketOptions))
        {
            return total.ToByteString();
        }

        total.Count += earlier.Count;
        while (total.BucketCounts.Count < earlier.BucketCounts.Count)
        {
            total.BucketCounts.Add(0);
        }

        for (var i = 0; i < earlier.BucketCounts.Count; i++)
        {
            total.BucketCounts[i] += earlier.BucketCounts[i];
        }

        return total.ToByteString();
    }

    private static ByteString EncodeIterable(List<byte[]> values)
    {
        using var output = new ByteBuffer();
        output.WriteInt32(values.Count);
        foreach (var value in values)
        {
            output.Write(value);
        }

        return ByteString.CopyFrom(output.Span);
    }

    /// <summary>
    /// Each call reads the next number of both payloads, and writes one. Integers never pass through a double, which would round them.
    /// </summary>
    private ref struct NumberCombiner(MetricType type, ReadOnlySpan<byte> older, ReadOnlySpan<byte> newer, ByteBuffer output)
    {
        private ByteReader _older = new(older);
        private ByteReader _newer = new(newer);

        public void Add() => Combine((x, y) => x + y, (x, y) => x + y);

        public void KeepMin() => Combine(Math.Min, Math.Min);

        public void KeepMax() => Combine(Math.Max, Math.Max);

        private void Combine(Func<long, long, long> ofIntegers, Func<double, double, double> ofDoubles)
        {
            if (type.IsDouble)
            {
                var result = ofDoubles(type.ReadNumber(ref _older), type.ReadNumber(ref _newer));
                BinaryPrimitives.WriteDoubleBigEndian(output.Extend(sizeof(double)), result);
            }
            else
            {
                output.WriteVarint(ofIntegers(_older.ReadVarint(), _newer.ReadVarint()));
            }
        }
    }
}
