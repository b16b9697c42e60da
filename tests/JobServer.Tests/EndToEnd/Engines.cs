using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

/// <summary>One server process for all the tests of an engine. Its memory limit is small, so that tests can exceed it.</summary>
public abstract class SharedServer : IAsyncLifetime
{
    public const int MemoryLimit = 8 << 20;
    public const int MaxElementSize = 4 * MemoryLimit;

    private ServerProcess? _server;
    private string? _reasonToSkip;

    public bool IsAvailable => _server is not null;

    public ServerProcess Server
    {
        get
        {
            Skip.If(_server is null, _reasonToSkip);
            return _server;
        }
    }

    protected abstract string[] Flags { get; }

    public async Task InitializeAsync()
    {
        try
        {
            _server = await ServerProcess.StartAsync([$"--memory-limit={MemoryLimit}", $"--max-element-size={MaxElementSize}", .. Flags]);
        }
        catch (SkipException skip)
        {
            // Only a test can skip. A fixture that throws fails all of them.
            _reasonToSkip = skip.Message;
        }
    }

    public async Task DisposeAsync()
    {
        if (_server is not null)
        {
            await _server.DisposeAsync();
        }
    }
}

public sealed class EmbeddedServer : SharedServer
{
    protected override string[] Flags => ["--slots=4"];
}

/// <summary>Keeps one Spark application warm. SPARK_MASTER may name a cluster whose executors run on this machine.</summary>
public sealed class SparkServer : SharedServer
{
    private static readonly string Master = Environment.GetEnvironmentVariable("SPARK_MASTER") ?? "local[4,2]";

    protected override string[] Flags => ["--engine=spark", $"--spark-home={Tools.Spark}", $"--spark-master-url={Master}"];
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
