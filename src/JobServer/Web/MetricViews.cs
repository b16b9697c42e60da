using JobServer.Jobs;
using JobServer.Model.Metrics;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Web;

/// <summary>A job's metrics, as the API shows them.</summary>
internal static class MetricViews
{
    private const string NameLabel = "NAME";
    private const string NamespaceLabel = "NAMESPACE";

    public static MetricList Of(Job job)
    {
        var (results, producers) = (job.Metrics(), PipelineViews.Producers(job.Pipeline()));
        var (attempted, committed) = (results.Attempted.ToLookup(Identity), results.Committed.ToLookup(Identity));
        var metrics = attempted.Concat(committed).DistinctBy(group => group.Key).Select(group => Describe(group.First(), producers) with
        {
            Attempted = attempted[group.Key].Select(MetricJson.Value).FirstOrDefault(),
            Committed = committed[group.Key].Select(MetricJson.Value).FirstOrDefault(),
        });
        return new([.. metrics.OrderByDescending(metric => metric.User).ThenBy(metric => metric.Name, StringComparer.Ordinal).ThenBy(metric => metric.Transform, StringComparer.Ordinal)]);
    }

    /// <summary>What the metric is, without its values.</summary>
    /// <param name="producers">From <see cref="PipelineViews.Producers"/>.</param>
    public static MetricView Describe(MonitoringInfo info, Dictionary<string, string> producers)
    {
        var labels = new Dictionary<string, string>(info.Labels);
        string? Take(string label) => labels.Remove(label, out var value) ? value : null;
        var collection = Take(MetricSet.CollectionLabel);
        return new(
            info.Urn,
            info.Urn.StartsWith("beam:metric:user:", StringComparison.Ordinal),
            Take(NamespaceLabel),
            Take(NameLabel) ?? (info.Urn.Split(':') is ["beam", "metric", .. var middle, _] ? string.Join(':', middle) : info.Urn),
            MetricJson.KindOf(info),
            Take(MetricSet.TransformLabel) ?? producers.GetValueOrDefault(collection ?? ""),
            collection,
            labels,
            null,
            null);
    }

    /// <summary>From attempted metrics, since those move while a bundle runs.</summary>
    public static Activity ActivityOf(Job job)
    {
        var ids = new Dictionary<string, string>();
        foreach (var (id, transform) in job.Pipeline().Components?.Transforms ?? [])
        {
            ids[transform.UniqueName] = id;
        }

        // An SDK reports a transform's total, or the three parts of a bundle, or both.
        Dictionary<string, long> elements = [], parts = [], totals = [];
        foreach (var info in job.Metrics().Attempted)
        {
            var transform = info.Labels.TryGetValue(MetricSet.TransformLabel, out var name) ? ids.GetValueOrDefault(name) : null;
            var (sums, key) = info.Urn == MetricSet.ElementCountUrn ? (elements, info.Labels.GetValueOrDefault(MetricSet.CollectionLabel))
                : info.Urn.StartsWith("beam:metric:pardo_execution_time:", StringComparison.Ordinal) ? (parts, transform)
                : (totals, info.Urn == "beam:metric:ptransform_execution_time:total_msecs:v1" ? transform : null);
            if (key is not null && MetricValues.Numbers(info) is [var number])
            {
                sums[key] = sums.GetValueOrDefault(key) + (long)number.Value;
            }
        }

        foreach (var (id, total) in totals)
        {
            parts[id] = Math.Max(total, parts.GetValueOrDefault(id));
        }

        return new(elements, parts);
    }

    private static (string Urn, string Type, Google.Protobuf.Collections.MapField<string, string> Labels) Identity(MonitoringInfo info) => (info.Urn, info.Type, info.Labels);
}
