using Google.Protobuf;
using JobServer.Protocol.Monitoring;

namespace JobServer.Model.Metrics;

/// <summary>
/// Running totals of metrics, with one total for each URN, type and set of labels. Workers add up bundles with it, and the coordinator
/// adds up tasks. It is not thread-safe.
/// </summary>
public sealed class MetricSet
{
    public const string TransformLabel = "PTRANSFORM";
    public const string CollectionLabel = "PCOLLECTION";
    public const string ElementCountUrn = "beam:metric:element_count:v1";

    private const string UserCounterUrn = "beam:metric:user:sum_int64:v1";
    private const string CounterTypeUrn = "beam:metrics:sum_int64:v1";
    private const string RunnerNamespace = "beam-job-server";

    private readonly Dictionary<MonitoringInfo, MonitoringInfo> _totals = new(new SameMetricComparer());

    /// <summary>A counter of the runner's own, which clients query as they do the user's.</summary>
    public static MonitoringInfo RunnerCounter(string name, string transformId, long value)
    {
        using var payload = new ByteBuffer();
        payload.WriteVarint(value);
        return new MonitoringInfo
        {
            Urn = UserCounterUrn,
            Type = CounterTypeUrn,
            Payload = ByteString.CopyFrom(payload.Span),
            Labels = { [TransformLabel] = transformId, ["NAMESPACE"] = RunnerNamespace, ["NAME"] = name },
        };
    }

    /// <summary>
    /// Adds a value to its metric's total. The set may keep a reference to <paramref name="info"/>, so the caller must not modify it
    /// afterwards. The set itself never modifies it.
    /// </summary>
    public void Add(MonitoringInfo info)
    {
        if (!_totals.TryGetValue(info, out var total))
        {
            _totals[info] = info;
            return;
        }

        // The old total may be a caller's message, or part of an earlier result of ToInfos, so it is replaced and not modified.
        var newTotal = total.Clone();
        newTotal.Payload = MetricPayloads.Combine(info.Type, total.Payload, info.Payload);
        _totals[info] = newTotal;
    }

    public void Add(IEnumerable<MonitoringInfo> infos)
    {
        foreach (var info in infos)
        {
            Add(info);
        }
    }

    /// <summary>A snapshot of the totals. The messages are shared with the set, so the caller must not modify them.</summary>
    public IReadOnlyList<MonitoringInfo> ToInfos() => [.. _totals.Values];

    /// <summary>Takes two messages as equal if they are values of the same metric, whatever their payloads.</summary>
    private sealed class SameMetricComparer : IEqualityComparer<MonitoringInfo>
    {
        public bool Equals(MonitoringInfo? x, MonitoringInfo? y) => x!.Urn == y!.Urn && x.Type == y.Type && x.Labels.Equals(y.Labels);

        public int GetHashCode(MonitoringInfo obj) => HashCode.Combine(obj.Urn, obj.Labels);
    }
}
