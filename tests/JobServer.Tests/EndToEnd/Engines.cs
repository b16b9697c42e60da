using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

/// <summary>One server process for all the tests of an engine, started when the first needs it. Its memory limit is small, so that tests can exceed it.</summary>
public abstract class SharedServer(params string[] flags) : IAsyncLifetime
{
    public const int MemoryLimit = 8 << 20;

    private ServerProcess? _server;

    public virtual bool IsAvailable => true;

    public ServerProcess Server => _server ?? throw new SkipException("SPARK_HOME is not set.");

    public async Task InitializeAsync() => _server = IsAvailable ? await ServerProcess.StartAsync([$"--memory-limit={MemoryLimit}", .. flags]) : null;

    public async Task DisposeAsync() => await (_server?.DisposeAsync() ?? ValueTask.CompletedTask);
}

public sealed class EmbeddedServer() : SharedServer("--slots=4");

/// <summary>Runs on the Spark of SPARK_HOME. SPARK_MASTER may name a cluster whose executors run on this machine.</summary>
public sealed class SparkServer() : SharedServer("--engine=spark", $"--spark-master-url={Master}")
{
    private static readonly string Home = Environment.GetEnvironmentVariable("SPARK_HOME") ?? "";

    public override bool IsAvailable => Home.Length > 0;

    // The stand-in dials no master, and has two executors for any that is not local.
    private static string Master =>
        Environment.GetEnvironmentVariable("SPARK_MASTER") ?? (File.Exists(Path.Combine(Home, "jars", "spark-standin.jar")) ? "spark://stand-in.invalid:7077" : "local[4,2]");
}

[CollectionDefinition(nameof(OnEmbedded))]
public sealed class OnEmbedded : ICollectionFixture<EmbeddedServer>;

[CollectionDefinition(nameof(OnSpark))]
public sealed class OnSpark : ICollectionFixture<SparkServer>;

/// <summary>Tests that hold on every engine. Each suite has a subclass for each.</summary>
public abstract class EngineTests(SharedServer shared) : IAsyncLifetime
{
    protected ServerProcess Server => shared.Server;

    protected JobClient Client => Server.Client;

    protected ScriptedPipeline Pipeline { get; } = new();

    public Task InitializeAsync() => Task.CompletedTask;

    /// <summary>Cancels what a failed test left running, which would starve the next.</summary>
    public async Task DisposeAsync()
    {
        foreach (var job in shared.IsAvailable ? (await Client.Jobs.GetJobsAsync(new())).JobInfo : [])
        {
            if (job.State is State.Starting or State.Running or State.Draining)
            {
                await Client.Jobs.CancelAsync(new() { JobId = job.JobId });
            }
        }
    }

    protected Task<SubmittedJob> RunAsync() => Client.RunAsync(Pipeline);

    protected Task<SubmittedJob> SubmitAsync() => Client.SubmitAsync(Pipeline);
}
