using Google.Protobuf;
using JobServer.Protocol.Monitoring;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// The metrics of one bundle. The bundle's thread updates them, while another may read them for a progress report. User metrics are in
/// the namespace <c>scripted</c>. The payloads are specified under MonitoringInfoTypeUrns in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/metrics.proto
/// </summary>
internal sealed class BundleMetrics
{
    private const string ElementCountKind = "element_count";

    private readonly Lock _lock = new();

    /// <summary>Each metric's value, as the fields of its payload in order. A field is a <c>long</c> or a list of strings.</summary>
    private readonly Dictionary<MetricKey, object[]> _values = [];

    /// <summary>What an SDK's progress reports say of a running restriction.</summary>
    public static MonitoringInfo WorkCompleted(double work) => new()
    {
        Urn = "beam:metric:ptransform_progress:completed:v1",
        Type = "beam:metrics:progress:v1",
        Payload = Codecs.For<IEnumerable<double>>().Encode(new[] { work }),
    };

    public void CountElement(string collection) => AddToCounter(new MetricKey(ElementCountKind, collection, Name: ""), 1);

    public void Count(string transform, string name, long by) => AddToCounter(new MetricKey("sum_int64", transform, name), by);

    public void Gauge(string transform, string name, long value) =>
        Update(new MetricKey("latest_int64", transform, name), _ => [DateTimeOffset.UtcNow.ToUnixTimeMilliseconds(), value]);

    public void Distribution(string transform, string name, long value) =>
        Update(new MetricKey("distribution_int64", transform, name), old => old switch
        {
            [long count, long sum, long min, long max] => [count + 1, sum + value, Math.Min(min, value), Math.Max(max, value)],
            _ => [1L, value, value, value],
        });

    public void StringSet(string transform, string name, string value) =>
        Update(new MetricKey("set_string", transform, name), old => old switch
        {
            [List<string> strings] => [strings.Union([value]).ToList()],
            _ => [new List<string> { value }],
        });

    public List<MonitoringInfo> ToInfos()
    {
        lock (_lock)
        {
            return [.. _values.Select(metric => Describe(metric.Key, metric.Value))];
        }
    }

    private static MonitoringInfo Describe(MetricKey key, object[] fields)
    {
        var payload = ByteString.CopyFrom([.. fields.SelectMany(EncodeField)]);
        if (key.Kind == ElementCountKind)
        {
            return new MonitoringInfo
            {
                Urn = "beam:metric:element_count:v1",
                Type = "beam:metrics:sum_int64:v1",
                Payload = payload,
                Labels = { ["PCOLLECTION"] = key.Owner },
            };
        }

        return new MonitoringInfo
        {
            Urn = $"beam:metric:user:{key.Kind}:v1",
            Type = $"beam:metrics:{key.Kind}:v1",
            Payload = payload,
            Labels = { ["PTRANSFORM"] = key.Owner, ["NAMESPACE"] = "scripted", ["NAME"] = key.Name },
        };
    }

    private static ByteString EncodeField(object field)
    {
        var codec = field is long ? Codecs.For<long>() : Codecs.For<IEnumerable<string>>();
        return codec.Encode(field);
    }

    private void AddToCounter(MetricKey key, long amount) => Update(key, old => old switch
    {
        [long total] => [total + amount],
        _ => [amount],
    });

    /// <param name="next">Gives the new fields from the old ones, which are null the first time.</param>
    private void Update(MetricKey key, Func<object[]?, object[]> next)
    {
        lock (_lock)
        {
            _values[key] = next(_values.GetValueOrDefault(key));
        }
    }

    /// <param name="Owner">The id of a transform, or of a collection for an element count.</param>
    private readonly record struct MetricKey(string Kind, string Owner, string Name);
}
