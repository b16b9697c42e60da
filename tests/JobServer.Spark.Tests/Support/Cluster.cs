using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Spark.Tests.Support;

/// <summary>A server on real Spark, with a space in each of its paths and a record of each <c>spark-submit</c>.</summary>
public sealed class Cluster : IAsyncDisposable
{
    private Cluster()
    {
    }

    public TempFolder Folder { get; } = new();

    public ServerProcess Server { get; private set; } = null!;

    public JobClient Client => Server.Client;

    public string LocalFolder => Folder["local dir"];

    /// <summary>The arguments of each run of <c>spark-submit</c>.</summary>
    public string[] Submissions => File.Exists(Folder["submitted"]) ? File.ReadAllLines(Folder["submitted"]) : [];

    /// <summary>The process ids of the Beam workers.</summary>
    public List<int> Workers => ProcessesWhere(command => command.EndsWith(" worker", StringComparison.Ordinal));

    /// <summary>The process ids of the executors' JVMs.</summary>
    public List<int> Executors => ProcessesWhere(command => command.Contains("CoarseGrainedExecutorBackend"));

    /// <summary>The process ids of the drivers' JVMs.</summary>
    public List<int> Drivers => ProcessesWhere(command => command.Contains("ServerDriver"));

    /// <summary>What all executors have printed to their standard error, if the master is <c>local-cluster</c>.</summary>
    public string ExecutorLogs =>
        string.Concat(Directory.GetFiles(Folder["linked home/work"], "stderr", SearchOption.AllDirectories).Select(File.ReadAllText));

    /// <param name="home">The Spark to run.</param>
    /// <param name="flags">Further flags of the server.</param>
    public static async Task<Cluster> StartAsync(string home, string master, params string[] flags)
    {
        var cluster = new Cluster();
        cluster.Server = await ServerProcess.StartAsync(
        [
            $"--spark-home={cluster.WrapSpark(home)}",
            $"--spark-master-url={master}",
            $"--conf=spark.local.dir={cluster.LocalFolder}",
            $"--data-dir={cluster.Folder["data dir"]}",
            .. flags,
        ]);
        return cluster;
    }

    /// <summary>Waits until no driver or worker is left, nor any file of a worker.</summary>
    public async Task NothingIsLeftAsync()
    {
        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(Folder).Keys.All(id => id == Server.Child.Process.Id));
        await Eventually.TrueAsync(
            () => !Directory.Exists(LocalFolder) || Directory.GetFileSystemEntries(LocalFolder, "beam-*").Length == 0);
    }

    public async ValueTask DisposeAsync()
    {
        if (!Server.Child.Process.HasExited)
        {
            Server.Child.Signal("TERM");
            await Server.Child.WaitAsync();
        }

        await Server.DisposeAsync();
        Folder.Dispose();
    }

    private List<int> ProcessesWhere(Func<string, bool> commandMatches) =>
        [.. TestSpark.ProcessesUnder(Folder).Where(process => commandMatches(process.Value)).Select(process => process.Key)];

    /// <returns>A Spark home whose <c>spark-submit</c> records its arguments, and then runs the real one.</returns>
    private string WrapSpark(string home)
    {
        // Under local-cluster, Spark writes its executors' folders into SPARK_HOME, so that has to be the test's own.
        var linkedHome = Directory.CreateDirectory(Folder["linked home"]).FullName;
        Directory.CreateSymbolicLink(Path.Combine(linkedHome, "bin"), Path.Combine(home, "bin"));
        Directory.CreateSymbolicLink(Path.Combine(linkedHome, "jars"), Path.Combine(home, "jars"));

        // On YARN and Kubernetes, a driver in the cluster does not get spark-submit's environment, and must find the secret in
        // its jar. Unsetting the variable makes a standalone cluster behave in the same way.
        return TestSpark.ScriptedHome(Folder["spark home"], $"""
            echo "$*" >> '{Folder["submitted"]}'
            case "$*" in *'--deploy-mode cluster'*) unset SPARK_BEAM_SECRET ;; esac
            export SPARK_HOME='{linkedHome}'
            exec "$SPARK_HOME/bin/spark-submit" "$@"
            """);
    }
}
