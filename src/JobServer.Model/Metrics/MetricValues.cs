using Google.Protobuf;
using JobServer.Protocol.Monitoring;

namespace JobServer.Model.Metrics;

/// <summary>
/// Decodes metrics to plain numbers, for the web page and for monitoring systems. <see cref="MetricType"/> describes each encoding.
/// </summary>
public static class MetricValues
{
    /// <summary>
    /// A counter or gauge gives one number, whose suffix is empty. A distribution gives "count" and "sum", and also "min" and "max"
    /// unless it is empty. A histogram or string set gives "count". Other types, and malformed payloads, give nothing.
    /// </summary>
    public static IReadOnlyList<(string Suffix, double Value)> Numbers(MonitoringInfo info)
    {
        var type = MetricType.Parse(info.Type);
        var reader = new ByteReader(info.Payload.Span);
        try
        {
            switch (type.Kind)
            {
                case MetricType.Sum:
                    return [("", type.ReadNumber(ref reader))];
                case MetricType.Latest:
                    // The timestamp comes first.
                    reader.ReadVarint();
                    return [("", type.ReadNumber(ref reader))];
                case MetricType.Distribution:
                    return ReadDistribution(type, ref reader);
                case MetricType.Histogram:
                    return [("count", HistogramValue.Parser.ParseFrom(info.Payload).Count)];
                case MetricType.StringSet:
                    return [("count", MetricType.StringCoder.ReadIterable(ref reader).Count)];
                default:
                    return [];
            }
        }
        catch (Exception e) when (e is InvalidDataException or InvalidProtocolBufferException)
        {
            return [];
        }
    }

    private static (string Suffix, double Value)[] ReadDistribution(MetricType type, ref ByteReader reader)
    {
        var count = reader.ReadVarint();
        var sum = type.ReadNumber(ref reader);
        if (count == 0)
        {
            return [("count", 0), ("sum", 0)];
        }

        var min = type.ReadNumber(ref reader);
        var max = type.ReadNumber(ref reader);
        return [("count", count), ("sum", sum), ("min", min), ("max", max)];
    }
}
