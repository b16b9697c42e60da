using System.Buffers.Binary;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;

namespace JobServer.Model.Metrics;

/// <summary>
/// Reads from a bundle's metrics how far a splittable DoFn has got. The worker uses it to tell a source that is
/// making progress from one that is idle.
/// </summary>
public static class SourceMetrics
{
    private const string WorkCompletedUrn = "beam:metric:ptransform_progress:completed:v1";

    /// <summary>How many elements a stage's splittable DoFn produced, whatever the transforms fused after it did with them.</summary>
    public static long CountElements(Stage stage, IEnumerable<MonitoringInfo> metrics)
    {
        var outputs = stage.BundleDescriptor.ProcessBundle.Transforms[stage.Splittable.TransformId].Outputs.Values;
        var elements = 0.0;
        foreach (var info in metrics)
        {
            if (info.Urn == MetricSet.ElementCountUrn && outputs.Contains(info.Labels.GetValueOrDefault(MetricSet.CollectionLabel, "")))
            {
                elements += MetricValues.Numbers(info).Sum(number => number.Value);
            }
        }

        return (long)elements;
    }

    /// <summary>Whether the DoFn has produced anything, or its restriction tracker says that some work is done.</summary>
    public static bool HasDoneWork(Stage stage, IReadOnlyList<MonitoringInfo> metrics) =>
        CountElements(stage, metrics) > 0 || metrics.Any(info => info.Urn == WorkCompletedUrn && HasPositiveNumber(info.Payload.Span));

    /// <summary>
    /// The payload is an iterable of doubles: a four-byte count, and then a double for each element in progress. See PROGRESS_TYPE in
    /// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/metrics.proto
    /// </summary>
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
