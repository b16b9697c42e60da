using Google.Protobuf.WellKnownTypes;
using JobServer.Model;

namespace JobServer.Spark.Engine;

/// <summary>The pipeline options that shape a Spark application.</summary>
public sealed record SparkJobOptions(
    string? Master, IReadOnlyDictionary<string, string> Conf, IReadOnlyList<string> FilesToStage, bool MetricSinks)
{
    // Clients send this whether or not the user chose it.
    private const string DefaultMaster = "local[4]";

    // Java's name for the option, and then Python's.
    private static readonly string[] MasterOptions = ["spark_master", "spark_master_url"];

    /// <summary>The option that gave <see cref="Master"/>.</summary>
    public string? MasterOption { get; init; }

    /// <exception cref="FailureException">A <c>spark_conf</c> entry is not <c>key=value</c>.</exception>
    public static SparkJobOptions Read(Struct? sent)
    {
        var options = new PipelineOptions(sent);
        var conf = new Dictionary<string, string>();
        foreach (var entry in options.GetList("spark_conf", splitAtCommas: false))
        {
            if (entry.Split('=', 2) is not [var key, var value] || string.IsNullOrWhiteSpace(key))
            {
                throw FailureException.Fatal($"The pipeline option spark_conf takes key=value, such as spark.executor.memory=4g, not '{entry}'.");
            }

            conf[key.Trim()] = value;
        }

        var masterOption = Array.Find(MasterOptions, name => options.GetString(name)?.Trim() is not (null or "" or DefaultMaster));
        return new(
            masterOption is null ? null : options.GetString(masterOption)!.Trim(),
            conf,
            options.GetList("files_to_stage"),
            PipelineOptions.ParseBool(options.GetString("enable_spark_metric_sinks") ?? "") ?? true)
        {
            MasterOption = masterOption,
        };
    }

    /// <summary>The job's own master wins over the server's, and a master wins over a <c>spark.master</c> setting.</summary>
    public string? MasterOver(SparkSettings server) =>
        new[] { Master, Conf.GetValueOrDefault("spark.master"), server.Master, server.Conf.GetValueOrDefault("spark.master") }
            .FirstOrDefault(master => !string.IsNullOrEmpty(master));
}
