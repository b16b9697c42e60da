using Google.Protobuf.WellKnownTypes;
using JobServer.Model;

namespace JobServer.Spark;

/// <summary>The pipeline options that shape a Spark application.</summary>
internal sealed record SparkJobOptions(string? Master, IReadOnlyDictionary<string, string> Conf, IReadOnlyList<string> FilesToStage, bool MetricSinks)
{
    // Clients send this whether or not the user chose it.
    private const string DefaultMaster = "local[4]";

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

        return new(
            options.GetString("spark_master")?.Trim() is { } master and not DefaultMaster ? master : null,
            conf,
            options.GetList("files_to_stage"),
            PipelineOptions.ParseBool(options.GetString("enable_spark_metric_sinks") ?? "") ?? true);
    }

    /// <summary>The job's own master wins over the server's, and a master wins over a <c>spark.master</c> setting.</summary>
    public string? MasterOver(SparkSettings server) =>
        new[] { Master, Conf.GetValueOrDefault("spark.master"), server.Master, server.Conf.GetValueOrDefault("spark.master") }
            .FirstOrDefault(master => !string.IsNullOrEmpty(master));
}
