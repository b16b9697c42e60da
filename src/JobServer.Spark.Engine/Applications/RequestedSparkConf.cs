using JobServer.Protocol;

namespace JobServer.Spark.Engine.Applications;

/// <summary>What the coordinator asks of a driver that has not made its SparkContext yet.</summary>
/// <param name="DefaultMaster">Used only if <c>spark-submit</c> was given no master.</param>
/// <param name="WorkerMemory">The server's <c>--memory-limit</c>, if it was given.</param>
internal sealed record RequestedSparkConf(
    IReadOnlyDictionary<string, string> Conf, string? DefaultMaster, long? WorkerMemory, FnApiSettings FnApi)
{
    /// <summary>Whether <see cref="Conf"/> wins over what <c>spark-submit</c> has set.</summary>
    public bool OverridesSubmit { get; init; }
}
