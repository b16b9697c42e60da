using Google.Protobuf;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>The metrics of one bundle. User metrics are in the namespace <c>scripted</c>.</summary>
internal sealed class BundleMetrics
{
    private const string ElementCount = "element_count";
    private readonly Dictionary<(string Kind, string Owner, string Name), object[]> _values = [];

    public void CountElement(string collection) => Update(ElementCount, collection, "", old => [(long)(old?[0] ?? 0L) + 1]);

    public void Count(string transform, string name, long by) => Update("sum_int64", transform, name, old => [(long)(old?[0] ?? 0L) + by]);

    public void Gauge(string transform, string name, long value) => Update("latest_int64", transform, name, _ => [DateTimeOffset.UtcNow.ToUnixTimeMilliseconds(), value]);

    public void Distribution(string transform, string name, long value) => Update("distribution_int64", transform, name, old =>
        old is [long count, long sum, long min, long max] ? [count + 1, sum + value, Math.Min(min, value), Math.Max(max, value)] : [1L, value, value, value]);

    public void StringSet(string transform, string name, string value) =>
        Update("set_string", transform, name, old => [((IEnumerable<string>?)old?[0] ?? []).Union([value]).ToList()]);

    public List<MonitoringInfo> ToInfos()
    {
        lock (_values)
        {
            return [.. _values.Select(metric => Describe(metric.Key.Kind, metric.Key.Owner, metric.Key.Name, metric.Value))];
        }
    }

    private static MonitoringInfo Describe(string kind, string owner, string name, object[] fields)
    {
        var payload = ByteString.CopyFrom([.. fields.SelectMany(field => (field is long ? Codecs.For<long>() : Codecs.For<IEnumerable<string>>()).Encode(field))]);
        return kind == ElementCount
            ? new() { Urn = "beam:metric:element_count:v1", Type = "beam:metrics:sum_int64:v1", Payload = payload, Labels = { ["PCOLLECTION"] = owner } }
            : new() { Urn = $"beam:metric:user:{kind}:v1", Type = $"beam:metrics:{kind}:v1", Payload = payload, Labels = { ["PTRANSFORM"] = owner, ["NAMESPACE"] = "scripted", ["NAME"] = name } };
    }

    private void Update(string kind, string owner, string name, Func<object[]?, object[]> next)
    {
        lock (_values)
        {
            _values[(kind, owner, name)] = next(_values.GetValueOrDefault((kind, owner, name)));
        }
    }
}
