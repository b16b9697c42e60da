using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

/// <summary>One server process for all the tests of an engine. Its memory limit is small, so that tests can exceed it.</summary>
public abstract class SharedServer : IAsyncLifetime
{
    public const int MemoryLimit = 8 << 20;
    public const int MaxElementSize = 4 * MemoryLimit;

    private ServerProcess? _server;
    private string? _reasonToSkip;

    public bool IsAvailable => _server is not null;

    /// <summary>Skips the calling test if the engine is not installed.</summary>
    public ServerProcess Server
    {
        get
        {
            Skip.If(_server is null, _reasonToSkip);
            return _server;
        }
    }

    protected abstract string[] EngineFlags { get; }

    public async Task InitializeAsync()
    {
        try
        {
            string[] flags = [$"--memory-limit={MemoryLimit}", $"--max-element-size={MaxElementSize}", .. EngineFlags];
            _server = await ServerProcess.StartAsync(flags);
        }
        catch (SkipException e)
        {
            // Only a test can skip. A fixture that throws fails all of them.
            _reasonToSkip = e.Message;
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

/// <summary>A server that runs jobs on its own threads.</summary>
public sealed class EmbeddedServer : SharedServer
{
    protected override string[] EngineFlags => ["--slots=4"];
}

/// <summary>A server that keeps one Spark application warm. SPARK_MASTER may name a cluster whose executors run on this machine.</summary>
public sealed class SparkServer : SharedServer
{
    /// <summary>By default Spark has four slots, and tries each task twice.</summary>
    private static readonly string Master = Environment.GetEnvironmentVariable("SPARK_MASTER") ?? "local[4,2]";

    protected override string[] EngineFlags => ["--engine=spark", $"--spark-home={Tools.Spark}", $"--spark-master-url={Master}"];
}

/// <summary>The xunit collection whose tests share an <see cref="EmbeddedServer"/>, one test at a time.</summary>
[CollectionDefinition(nameof(OnEmbedded))]
public sealed class OnEmbedded : ICollectionFixture<EmbeddedServer>;

/// <summary>The xunit collection whose tests share a <see cref="SparkServer"/>, one test at a time.</summary>
[CollectionDefinition(nameof(OnSpark))]
public sealed class OnSpark : ICollectionFixture<SparkServer>;
