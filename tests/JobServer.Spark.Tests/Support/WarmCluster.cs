using JobServer.Testing;

namespace JobServer.Spark.Tests.Support;

[CollectionDefinition(nameof(OnWarmCluster))]
public sealed class OnWarmCluster : ICollectionFixture<WarmCluster>;

/// <summary>One application that tests share. It has two executors of one core, each in a JVM of its own.</summary>
public sealed class WarmCluster : IAsyncLifetime
{
    /// <summary>
    /// A Hadoop file system that needs no server. It exists only in the driver's settings, so executors can use it only
    /// if those reach them. Its authority is no host name, like that of Alluxio with ZooKeeper.
    /// </summary>
    public const string HadoopUri = $"viewfs://{MountTable}/mounted";

    private const string MountTable = "zk@a:2181;b:2181";

    private Cluster? _cluster;

    /// <summary>The local folder that <see cref="HadoopUri"/> stands for.</summary>
    public TempFolder Mounted { get; } = new();

    /// <summary>Starts the server on first use, because a test can skip when Spark is missing, and a fixture cannot.</summary>
    public async Task<Cluster> GetAsync()
    {
        _cluster ??= await Cluster.StartAsync(
            Tools.Spark,
            "local-cluster[2,1,1024]",
            "--conf=spark.executor.instances=2",
            // Without this, Spark spends 15 s trying to fetch from an executor that a test has killed.
            "--conf=spark.shuffle.io.maxRetries=0",
            $"--conf=spark.hadoop.fs.viewfs.mounttable.{MountTable}.link./mounted=file://{Mounted.Path}");
        return _cluster;
    }

    public Task InitializeAsync() => Task.CompletedTask;

    public async Task DisposeAsync()
    {
        if (_cluster is not null)
        {
            await _cluster.DisposeAsync();
        }

        Mounted.Dispose();
    }
}
