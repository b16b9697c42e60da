using Google.Protobuf;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Model.Metrics;

/// <summary>Reads metrics for monitoring systems, which know only numbers.</summary>
public static class MetricValues
{
    /// <summary>
    /// A counter or gauge gives one number, whose suffix is empty; a distribution "count", "sum", "min" and "max"; a histogram or
    /// string set "count". Other types, and malformed payloads, give none.
    /// </summary>
    public static IReadOnlyList<(string Suffix, double Value)> Numbers(MonitoringInfo info)
    {
        try
        {
            var reader = new ByteReader(info.Payload.Span);
            switch (MetricPayloads.KindOf(info.Type, out var isDouble))
            {
                case "sum":
                    return [("", MetricPayloads.ReadNumber(ref reader, isDouble))];
                case "latest":
                    reader.ReadVarint();
                    return [("", MetricPayloads.ReadNumber(ref reader, isDouble))];
                case "distribution":
                    var count = reader.ReadVarint();
                    var sum = MetricPayloads.ReadNumber(ref reader, isDouble);
                    return count == 0
                        ? [("count", 0), ("sum", 0)]
                        : [("count", count), ("sum", sum), ("min", MetricPayloads.ReadNumber(ref reader, isDouble)), ("max", MetricPayloads.ReadNumber(ref reader, isDouble))];
                case "histogram":
                    return [("count", HistogramValue.Parser.ParseFrom(info.Payload).Count)];
                case "set_string":
                    return [("count", new Coders.WireCoder(new Protocol.CoderShape()).ReadMany(ref reader).Count)];
                default:
                    return [];
            }
        }
        catch (Exception e) when (e is InvalidDataException or InvalidProtocolBufferException)
        {
            return [];
        }
    }
}
