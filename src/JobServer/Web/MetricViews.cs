using Google.Protobuf.Collections;
using JobServer.Jobs;
using JobServer.Model.Metrics;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Web;

/// <summary>Makes the API's views of a job's metrics, for <see cref="UiSite"/> and <see cref="PrometheusPage"/>.</summary>
internal static class MetricViews
{
    private const string NameLabel = "NAME";
    private const string NamespaceLabel = "NAMESPACE";
    private const string UserUrnPrefix = "beam:metric:user:";
    private const string PhaseTimeUrnPrefix = "beam:metric:pardo_execution_time:";
    private const string TotalTimeUrn = "beam:metric:ptransform_execution_time:total_msecs:v1";

    /// <summary>Lists each metric once, with its attempted and committed values. The user's own metrics come first.</summary>
    public static MetricList Of(Job job)
    {
        var results = job.Metrics();
        var producers = PipelineViews.Producers(job.Pipeline());
        var attempted = results.Attempted.ToLookup(KeyOf);
        var committed = results.Committed.ToLookup(KeyOf);

        var metrics = new List<MetricView>();
        foreach (var info in results.Attempted.Concat(results.Committed).DistinctBy(KeyOf))
        {
            var key = KeyOf(info);
            metrics.Add(Describe(info, producers) with
            {
                Attempted = attempted[key].Select(MetricJson.Value).FirstOrDefault(),
                Committed = committed[key].Select(MetricJson.Value).FirstOrDefault(),
            });
        }

        var sorted = metrics
            .OrderByDescending(metric => metric.User)
            .ThenBy(metric => metric.Name, StringComparer.Ordinal)
            .ThenBy(metric => metric.Transform, StringComparer.Ordinal);
        return new MetricList([.. sorted]);
    }

    /// <summary>What the metric is, without its values.</summary>
    /// <param name="producers">From <see cref="PipelineViews.Producers"/>.</param>
    public static MetricView Describe(MonitoringInfo info, Dictionary<string, string> producers)
    {
        // The labels that have a field of their own are taken out of the rest.
        var labels = new Dictionary<string, string>(info.Labels);
        labels.Remove(NamespaceLabel, out var metricNamespace);
        labels.Remove(NameLabel, out var name);
        labels.Remove(MetricSet.TransformLabel, out var transform);
        labels.Remove(MetricSet.CollectionLabel, out var collection);
        return new MetricView(
            Urn: info.Urn,
            User: info.Urn.StartsWith(UserUrnPrefix, StringComparison.Ordinal),
            Namespace: metricNamespace,
            Name: name ?? NameFromUrn(info.Urn),
            Kind: MetricJson.KindOf(info),
            Transform: transform ?? producers.GetValueOrDefault(collection ?? ""),
            Collection: collection,
            Labels: labels,
            Attempted: null,
            Committed: null);
    }

    /// <summary>Element counts and times for the graph. They come from attempted metrics, since those move while a bundle runs.</summary>
    public static Activity ActivityOf(Job job)
    {
        var transformIds = TransformIdsByName(job.Pipeline());
        var elements = new Dictionary<string, long>();
        var millis = new Dictionary<string, long>();
        var totalMillis = new Dictionary<string, long>();
        foreach (var info in job.Metrics().Attempted)
        {
            var transformId = info.Labels.TryGetValue(MetricSet.TransformLabel, out var name) ? transformIds.GetValueOrDefault(name) : null;
            if (info.Urn == MetricSet.ElementCountUrn)
            {
                AddCounter(elements, info.Labels.GetValueOrDefault(MetricSet.CollectionLabel), info);
            }
            else if (info.Urn.StartsWith(PhaseTimeUrnPrefix, StringComparison.Ordinal))
            {
                AddCounter(millis, transformId, info);
            }
            else if (info.Urn == TotalTimeUrn)
            {
                AddCounter(totalMillis, transformId, info);
            }
        }

        // An SDK reports a transform's total, or its start, process and finish phases, or both. Their sum would count time twice.
        foreach (var (transformId, total) in totalMillis)
        {
            millis[transformId] = Math.Max(total, millis.GetValueOrDefault(transformId));
        }

        return new Activity(elements, millis);
    }

    private static void AddCounter(Dictionary<string, long> sums, string? key, MonitoringInfo counter)
    {
        if (key is not null && MetricValues.Numbers(counter) is [var number])
        {
            sums[key] = sums.GetValueOrDefault(key) + (long)number.Value;
        }
    }

    /// <summary>A job's metrics are labelled with the unique names of transforms, and the graph goes by their ids.</summary>
    private static Dictionary<string, string> TransformIdsByName(Pipeline pipeline)
    {
        var ids = new Dictionary<string, string>();
        foreach (var (id, transform) in pipeline.Components?.Transforms ?? [])
        {
            ids[transform.UniqueName] = id;
        }

        return ids;
    }

    /// <summary>Makes "element_count" of "beam:metric:element_count:v1".</summary>
    private static string NameFromUrn(string urn) =>
        urn.Split(':') is ["beam", "metric", .. var nameParts, _] ? string.Join(':', nameParts) : urn;

    private static MetricIdentity KeyOf(MonitoringInfo info) => new(info.Urn, info.Type, info.Labels);

    /// <summary>What makes an attempted and a committed value belong to one metric. MapField compares by content.</summary>
    private readonly record struct MetricIdentity(string Urn, string Type, MapField<string, string> Labels);
}
