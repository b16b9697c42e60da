using Google.Protobuf;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Model.Metrics;

/// <summary>Totals of metrics: one for each URN and set of labels. Not thread-safe.</summary>
public sealed class MetricSet
{
    public const string TransformLabel = "PTRANSFORM";
    public const string CollectionLabel = "PCOLLECTION";
    public const string ElementCountUrn = "beam:metric:element_count:v1";

    private readonly Dictionary<MonitoringInfo, MonitoringInfo> _totals = new(new ByIdentity());

    /// <summary>A counter of the runner's own, which clients query as they do the user's.</summary>
    public static MonitoringInfo RunnerCounter(string name, string transformId, long value)
    {
        using var payload = new ByteBuffer();
        payload.WriteVarint(value);
        return new MonitoringInfo
        {
            Urn = "beam:metric:user:sum_int64:v1",
            Type = MetricPayloads.SumInt64,
            Payload = ByteString.CopyFrom(payload.Span),
            Labels = { [TransformLabel] = transformId, ["NAMESPACE"] = "beam-job-server", ["NAME"] = name },
        };
    }

    /// <summary>Neither keeps a right to change <paramref name="info"/>, nor changes it.</summary>
    public void Add(MonitoringInfo info)
    {
        if (_totals.TryGetValue(info, out var total))
        {
            var sum = total.Clone();
            sum.Payload = MetricPayloads.Combine(info.Type, total.Payload, info.Payload);
            info = sum;
        }

        _totals[info] = info;
    }

    public void Add(IEnumerable<MonitoringInfo> infos)
    {
        foreach (var info in infos)
        {
            Add(info);
        }
    }

    /// <summary>The totals, which must not be changed.</summary>
    public IReadOnlyList<MonitoringInfo> ToInfos() => [.. _totals.Values];

    private sealed class ByIdentity : IEqualityComparer<MonitoringInfo>
    {
        public bool Equals(MonitoringInfo? x, MonitoringInfo? y) => x!.Urn == y!.Urn && x.Type == y.Type && x.Labels.Equals(y.Labels);

        public int GetHashCode(MonitoringInfo obj) => HashCode.Combine(obj.Urn, obj.Labels);
    }
}
