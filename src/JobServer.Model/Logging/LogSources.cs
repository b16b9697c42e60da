namespace JobServer.Model.Logging;

/// <summary>What wrote a line of a job's messages. The JSON API shows these values, so they must not change.</summary>
public static class LogSources
{
    public const string Server = "server";
    public const string Coordinator = "runner";
    public const string SparkEngine = "spark";
    public const string Worker = "worker";

    /// <summary>The runner's own lines about starting and stopping SDK harnesses.</summary>
    public const string Environment = "environment";

    /// <summary>The user's code and its SDK.</summary>
    public const string Harness = "harness";
}
