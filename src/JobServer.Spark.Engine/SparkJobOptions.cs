using Google.Protobuf.WellKnownTypes;
using JobServer.Model;

namespace JobServer.Spark.Engine;

/// <summary>The pipeline options of a job that shape its Spark application.</summary>
/// <param name="Master">From <c>spark_master</c> or <c>spark_master_url</c>. Null if the user chose none.</param>
/// <param name="Conf">From <c>spark_conf</c>.</param>
/// <param name="FilesToStage">From <c>files_to_stage</c>.</param>
/// <param name="MetricSinks">From <c>enable_spark_metric_sinks</c>.</param>
public sealed record SparkJobOptions(
    string? Master, IReadOnlyDictionary<string, string> Conf, IReadOnlyList<string> FilesToStage, bool MetricSinks)
{
    // The SDKs send this default even if the user chose no master, so it must not override the server's. See SparkRunnerOptions in
    // https://github.com/apache/beam/blob/master/sdks/python/apache_beam/options/pipeline_options.py
    private const string SdkDefaultMaster = "local[4]";

    // Java's name for the option, which wins, and then Python's.
    private static readonly string[] MasterOptions = ["spark_master", "spark_master_url"];

    /// <summary>The name of the option that gave <see cref="Master"/>.</summary>
    public string? MasterOption { get; init; }

    /// <exception cref="FailureException">An entry of <c>spark_conf</c> is not <c>key=value</c>.</exception>
    public static SparkJobOptions Read(Struct? sent)
    {
        var options = new PipelineOptions(sent);
        var conf = ReadConf(options);
        var (masterOption, master) = ReadMaster(options);
        var metricSinks = PipelineOptions.ParseBool(options.GetString("enable_spark_metric_sinks") ?? "") ?? true;
        return new SparkJobOptions(master, conf, options.GetList("files_to_stage"), metricSinks) { MasterOption = masterOption };
    }

    /// <summary>The job's master wins over the server's. For each of the two, an option wins over a <c>spark.master</c> setting.</summary>
    /// <returns>Null if neither names a master.</returns>
    public string? ResolveMaster(SparkSettings server)
    {
        string?[] candidates =
        [
            Master,
            Conf.GetValueOrDefault("spark.master"),
            server.Master,
            server.Conf.GetValueOrDefault("spark.master"),
        ];
        return Array.Find(candidates, master => !string.IsNullOrEmpty(master));
    }

    private static Dictionary<string, string> ReadConf(PipelineOptions options)
    {
        var conf = new Dictionary<string, string>();
        foreach (var entry in options.GetList("spark_conf", splitAtCommas: false))
        {
            if (entry.Split('=', 2) is not [var key, var value] || string.IsNullOrWhiteSpace(key))
            {
                throw FailureException.Fatal(
                    $"The pipeline option spark_conf takes key=value, such as spark.executor.memory=4g, not '{entry}'.");
            }

            conf[key.Trim()] = value;
        }

        return conf;
    }

    private static (string? Option, string? Master) ReadMaster(PipelineOptions options)
    {
        foreach (var option in MasterOptions)
        {
            var master = options.GetString(option)?.Trim();
            if (!string.IsNullOrEmpty(master) && master != SdkDefaultMaster)
            {
                return (option, master);
            }
        }

        return (null, null);
    }
}
