using JobServer.Protocol;
using JobServer.Spark.Bridge;

namespace JobServer.Spark.Engine;

/// <summary>
/// How the server reaches Spark. The engine itself reads a job's <c>spark_master</c>, <c>spark_master_url</c>,
/// <c>spark_conf</c>, <c>files_to_stage</c> and <c>enable_spark_metric_sinks</c> options, and lays them over these.
/// </summary>
public sealed record SparkSettings
{
    /// <summary><c>--spark-master-url</c>.</summary>
    public string? Master { get; init; }

    /// <summary><c>--spark-home</c>. Without it: <c>SPARK_HOME</c>, the PATH, then an installed pyspark.</summary>
    public string? SparkHome { get; init; }

    /// <summary><c>--deploy-mode</c>: "client" or "cluster". Without it, Spark's own settings decide.</summary>
    public string? DeployMode { get; init; }

    /// <summary><c>--queue</c>.</summary>
    public string? Queue { get; init; }

    /// <summary><c>--conf</c>.</summary>
    public IReadOnlyDictionary<string, string> Conf { get; init; } = new Dictionary<string, string>();

    /// <summary><c>--files</c>.</summary>
    public IReadOnlyList<string> Files { get; init; } = [];

    /// <summary><c>--archives</c>.</summary>
    public IReadOnlyList<string> Archives { get; init; } = [];

    /// <summary><c>--jars</c>.</summary>
    public IReadOnlyList<string> Jars { get; init; } = [];

    /// <summary><c>--memory-limit</c>, only if it was given: the budget of each executor's worker. By default it follows the executor's overhead.</summary>
    public long? WorkerMemory { get; init; }

    /// <summary>Where each executor's Fn API listens.</summary>
    public FnApiSettings FnApi { get; init; } = new();

    /// <summary><c>--driver-callback-host</c>: the name by which a driver in cluster mode dials this server. By default the machine's own.</summary>
    public string? CallbackHost { get; init; }

    /// <summary><c>--driver-callback-port</c>: the port that it dials. 0 picks a free one.</summary>
    public int CallbackPort { get; init; }

    /// <summary><c>--spark-idle-timeout</c>: an application with no job stops after this long.</summary>
    public TimeSpan IdleTimeout { get; init; } = TimeSpan.FromMinutes(1);

    /// <summary><c>--spark-start-timeout</c>: a job fails if its application has not started by then.</summary>
    public TimeSpan StartTimeout { get; init; } = TimeSpan.FromMinutes(10);

    /// <summary>The engine makes a folder of its own in here when first used, and removes it.</summary>
    public string ScratchFolder { get; init; } = Path.GetTempPath();

    /// <summary>Takes each line that <c>spark-submit</c> prints, for the server's debug log.</summary>
    public Action<string>? SubmitOutput { get; init; }

    /// <summary>A timer cannot wait for 50 days, and whoever asks for that long means for ever.</summary>
    internal static TimeSpan ForTimer(TimeSpan wait) => wait.TotalDays < 49 ? wait : Timeout.InfiniteTimeSpan;
}
