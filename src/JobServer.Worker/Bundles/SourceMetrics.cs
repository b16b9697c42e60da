using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Worker.Bundles;

public static class SourceMetrics
{
    /// <summary>How many elements a stage's splittable DoFn produced, whatever the transforms fused after it did with them.</summary>
    public static long Elements(Stage stage, IEnumerable<MonitoringInfo> metrics)
    {
        var outputs = stage.Program.Bundle.Transforms[stage.Splittable.TransformId].Outputs.Values;
        return (long)metrics
            .Where(info => info.Urn == MetricSet.ElementCountUrn && outputs.Contains(info.Labels.GetValueOrDefault(MetricSet.CollectionLabel, "")))
            .SelectMany(MetricValues.Numbers)
            .Sum(number => number.Value);
    }
}
