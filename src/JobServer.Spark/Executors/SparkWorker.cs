namespace JobServer.Spark.Executors;

/// <summary>The hidden <c>beam-job-server worker</c> command, which an executor starts with no other argument.</summary>
public static class SparkWorker
{
    /// <summary>Serves the executor until standard input closes. Nothing else may write to standard output.</summary>
    /// <returns>The exit status.</returns>
    public static Task<int> RunAsync() => Task.FromResult(1);
}
