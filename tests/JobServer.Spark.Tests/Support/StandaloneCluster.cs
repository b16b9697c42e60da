using JobServer.Testing;

namespace JobServer.Spark.Tests.Support;

/// <summary>A standalone master with one worker, on free ports of loopback.</summary>
internal sealed class StandaloneCluster : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly List<TestProcess> _daemons = [];
    private readonly string _home;

    private StandaloneCluster(string home) => _home = home;

    public string Master { get; private set; } = "";

    public string RestUrl { get; private set; } = "";

    /// <summary>The drivers, executors and Beam workers that run in the cluster.</summary>
    public Dictionary<int, string> Processes => TestSpark.ProcessesUnder(_folder)
        .Where(process => !_daemons.Any(daemon => daemon.Process.Id == process.Key))
        .ToDictionary();

    /// <summary>What the drivers have printed to their standard error.</summary>
    public string DriverOutput => string.Concat(
        Directory.GetDirectories(_folder["work"], "driver-*").Select(driver => File.ReadAllText(Path.Combine(driver, "stderr"))));

    public static async Task<StandaloneCluster> StartAsync(string home)
    {
        var cluster = new StandaloneCluster(home);
        try
        {
            await cluster.StartDaemonsAsync();
            return cluster;
        }
        catch
        {
            cluster.Dispose();
            throw;
        }
    }

    public void Dispose()
    {
        _daemons.ForEach(daemon => daemon.Dispose());
        _folder.Dispose();
    }

    private async Task StartDaemonsAsync()
    {
        var master = StartDaemon("org.apache.spark.deploy.master.Master", "--port", "0");
        Master = await master.WaitForAsync(@"Starting Spark master at (spark://\S+)");
        var restPort = await master.WaitForAsync(@"Started REST server for submitting applications on .*port (\d+)");
        RestUrl = $"http://127.0.0.1:{restPort}";

        // One core for a driver, and one for its executor.
        var worker = StartDaemon(
            "org.apache.spark.deploy.worker.Worker", "--cores", "2", "--memory", "2g", "--work-dir", _folder["work"], Master);
        await worker.WaitForAsync("(Successfully registered) with master");
    }

    private TestProcess StartDaemon(string mainClass, params string[] arguments)
    {
        var variables = TestSpark.Variables(_home);
        variables["SPARK_LOCAL_DIRS"] = _folder["local"];
        variables["SPARK_DAEMON_JAVA_OPTS"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC";
        variables["SPARK_MASTER_OPTS"] = "-Dspark.master.rest.enabled=true -Dspark.master.rest.port=0";
        var daemon = new TestProcess(
            Path.Combine(_home, "bin", "spark-class"), [mainClass, "--host", "127.0.0.1", "--webui-port", "0", .. arguments], variables);
        _daemons.Add(daemon);
        return daemon;
    }
}
