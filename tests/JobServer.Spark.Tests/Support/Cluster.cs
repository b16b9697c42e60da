using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Spark.Tests.Support;

/// <summary>A server on the Spark under test, with a space in each of its paths and a record of each <c>spark-submit</c>.</summary>
public sealed class Cluster : IAsyncLifetime, IAsyncDisposable
{
    private string[] flags = [];
    private ServerProcess? server;

    public TempFolder Folder { get; } = new();

    public ServerProcess Server => server ?? throw new SkipException("SPARK_HOME is not set.");

    public JobClient Client => Server.Client;

    public string LocalFolder => Folder["local dir"];

    /// <summary>The arguments of each run of <c>spark-submit</c>.</summary>
    public string[] Submissions => File.Exists(Folder["submitted"]) ? File.ReadAllLines(Folder["submitted"]) : [];

    public List<int> Workers => [.. TestSpark.ProcessesUnder(Folder).Where(each => each.Value.EndsWith(" worker", StringComparison.Ordinal)).Select(each => each.Key)];

    public static async Task<Cluster> StartAsync(params string[] flags)
    {
        _ = TestSpark.Folder;
        var cluster = new Cluster { flags = flags };
        await cluster.InitializeAsync();
        return cluster;
    }

    public async Task InitializeAsync()
    {
        if (TestSpark.IsPresent)
        {
            var home = TestSpark.ScriptedHome(Folder["spark home"], $"echo \"$*\" >> '{Folder["submitted"]}'\nexec '{TestSpark.Submit}' \"$@\"");
            server = await ServerProcess.StartAsync([
                $"--spark-home={home}", $"--spark-master-url={TestSpark.Master}", $"--conf=spark.local.dir={LocalFolder}", $"--data-dir={Folder["data dir"]}", .. flags]);
        }
    }

    /// <summary>Waits until no driver or worker is left, nor any file of a worker.</summary>
    public Task NothingIsLeftAsync() => Eventually.TrueAsync(() =>
        TestSpark.ProcessesUnder(Folder).Keys.All(id => id == Server.Child.Process.Id)
        && (!Directory.Exists(LocalFolder) || Directory.GetFileSystemEntries(LocalFolder, "beam-*").Length == 0));

    public async Task StopServerAsync()
    {
        Server.Child.Signal("TERM");
        await Server.Child.WaitAsync();
    }

    public async Task DisposeAsync()
    {
        if (server is not null)
        {
            if (!server.Child.Process.HasExited)
            {
                await StopServerAsync();
            }

            await server.DisposeAsync();
        }

        Folder.Dispose();
    }

    async ValueTask IAsyncDisposable.DisposeAsync() => await DisposeAsync();
}
