using JobServer.Spark.Tests.Support;
using JobServer.Testing;

namespace JobServer.Spark.Tests;

/// <summary>The bridge is compiled once, against stubs, so only a run shows that it also links against Spark 4 and Scala 2.13.</summary>
public sealed class Spark4Tests
{
    [SkippableFact]
    public async Task Batch_and_streaming_pipelines_of_the_Python_SDK_run_in_one_application()
    {
        await using var cluster = await Cluster.StartAsync(Tools.Spark4, "local[2]");
        foreach (var row in PythonSdk.Tests("basics"))
        {
            await PythonSdk.RunAsync(cluster.Server, "basics", (string)row[0]);
        }

        Assert.Single(cluster.Submissions);
    }
}
