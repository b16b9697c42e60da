using System.Buffers.Binary;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Model.Metrics;

public static class SourceMetrics
{
    private const string WorkCompletedUrn = "beam:metric:ptransform_progress:completed:v1";

    /// <summary>How many elements a stage's splittable DoFn produced, whatever the transforms fused after it did with them.</summary>
    public static long Elements(Stage stage, IEnumerable<MonitoringInfo> metrics)
    {
        var outputs = stage.BundleDescriptor.ProcessBundle.Transforms[stage.Splittable.TransformId].Outputs.Values;
        return (long)metrics
            .Where(info => info.Urn == MetricSet.ElementCountUrn && outputs.Contains(info.Labels.GetValueOrDefault(MetricSet.CollectionLabel, "")))
            .SelectMany(MetricValues.Numbers)
            .Sum(number => number.Value);
    }

    /// <summary>Whether the DoFn has produced anything, or its restriction tracker says that some work is done.</summary>
    public static bool ShowWorkDone(Stage stage, IReadOnlyList<MonitoringInfo> metrics) =>
        Elements(stage, metrics) > 0 || metrics.Any(info => info.Urn == WorkCompletedUrn && HasPositiveNumber(info.Payload.Span));

    /// <summary>The payload is a count, and then a double for each element in progress.</summary>
    private static bool HasPositiveNumber(ReadOnlySpan<byte> payload)
    {
        for (var offset = sizeof(int); offset + sizeof(double) <= payload.Length; offset += sizeof(double))
        {
            if (BinaryPrimitives.ReadDoubleBigEndian(payload[offset..]) > 0)
            {
                return true;
            }
        }

        return false;
    }
}
