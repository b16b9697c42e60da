using System.Globalization;
using Google.Protobuf.WellKnownTypes;
using JobServer.Model;

namespace JobServer.Spark;

/// <summary>The pipeline options that shape a Spark application.</summary>
internal sealed record SparkJobOptions(string? Master, IReadOnlyDictionary<string, string> Conf, IReadOnlyList<string> FilesToStage, bool MetricSinks)
{
    // Java clients send this whether or not the user chose it.
    private const string JavaDefaultMaster = "local[4]";

    /// <exception cref="FailureException">A <c>spark_conf</c> entry is not <c>key=value</c>.</exception>
    public static SparkJobOptions Read(Struct? options) => new(
        Texts(Find(options, "spark_master")).FirstOrDefault(),
        ReadConf(Find(options, "spark_conf")),
        [.. Texts(Find(options, "files_to_stage")).SelectMany(list => list.Split(',', StringSplitOptions.RemoveEmptyEntries))],
        !"false".Equals(Texts(Find(options, "enable_spark_metric_sinks")).FirstOrDefault(), StringComparison.OrdinalIgnoreCase));

    public string? MasterOver(string? flag) => Master is null or JavaDefaultMaster ? (string.IsNullOrEmpty(flag) ? null : flag) : Master;

    private static Value? Find(Struct? options, string name) =>
        options?.Fields.GetValueOrDefault($"beam:option:{name}:v1")
        ?? options?.Fields.GetValueOrDefault("beam:option:go_options:v1")?.StructValue?.Fields.GetValueOrDefault("options")?.StructValue?.Fields.GetValueOrDefault(name);

    private static IEnumerable<string> Texts(Value? value) => value?.KindCase switch
    {
        Value.KindOneofCase.StringValue when value.StringValue.Length > 0 => [value.StringValue],
        Value.KindOneofCase.NumberValue => [value.NumberValue.ToString(CultureInfo.InvariantCulture)],
        Value.KindOneofCase.BoolValue => [value.BoolValue ? "true" : "false"],
        Value.KindOneofCase.ListValue => value.ListValue.Values.SelectMany(Texts),
        _ => [],
    };

    private static Dictionary<string, string> ReadConf(Value? value)
    {
        if (value?.StructValue is { } map)
        {
            return map.Fields.ToDictionary(field => field.Key, field => string.Join(',', Texts(field.Value)));
        }

        var conf = new Dictionary<string, string>();
        foreach (var entry in Texts(value))
        {
            if (entry.Split('=', 2) is not [{ Length: > 0 } key, var setting])
            {
                throw FailureException.Fatal($"The option spark_conf takes key=value, such as spark.executor.memory=4g, but was given '{entry}'.");
            }

            conf[key.Trim()] = setting;
        }

        return conf;
    }
}
