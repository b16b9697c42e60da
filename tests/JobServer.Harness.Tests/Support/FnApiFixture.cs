using System.Collections.Concurrent;
using System.Security.Cryptography;
using JobServer.Protocol.Pipelines;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Harness.Tests.Support;

/// <summary>
/// An Fn API server with one job, on a fake clock. The job's environment "env" is a <see cref="FakeWorkerPool"/> unless the test
/// replaces it.
/// </summary>
internal sealed class FnApiFixture : IArtifactSource, IAsyncDisposable
{
    private readonly Dictionary<string, string> _artifacts = [];
    private readonly List<FakeHarness> _fakes = [];
    private readonly Lazy<IHarnessPool> _pool;
    private readonly bool _ownsServer;

    private FnApiFixture(FnApiServer server, bool ownsServer, FakeWorkerPool workerPool, Sdk sdk)
    {
        Server = server;
        _ownsServer = ownsServer;
        WorkerPool = workerPool;
        var payload = new ExternalPayload { Endpoint = new() { Url = workerPool.Address }, Params = { ["colour"] = "blue" } };
        Job.Plan.Environments["env"] = new BeamEnvironment { Urn = "beam:env:external:v1", Payload = payload.ToByteString() };
        Sdk = sdk;
        History = new EnvironmentHistory(ConnectedEnvironments.Enqueue);
        _pool = new(() => server.CreatePool(Job, this, slots: 2, Scratch, Logs.Enqueue, Time, History));
    }

    public FnApiServer Server { get; }

    public FakeWorkerPool WorkerPool { get; }

    /// <summary>May be changed until the pool is first used.</summary>
    public JobSpec Job { get; } = new() { JobId = "job-1", Plan = new(), Harness = new(), MaxElementBytes = 1 << 20 };

    public BeamEnvironment Environment
    {
        get => Job.Plan.Environments["env"];
        set
        {
            Job.Plan.Environments["env"] = value;
            Sdk = Sdk.Other;
        }
    }

    /// <summary>Replacing the environment makes it <see cref="Sdk.Other"/>, as the scripted SDK is.</summary>
    public Sdk Sdk
    {
        get => Job.Plan.Sdks["env"];
        set => Job.Plan.Sdks["env"] = value;
    }

    public IHarnessPool Pool => _pool.Value;

    public FakeTimeProvider Time { get; } = new();

    public ConcurrentQueue<LogLine> Logs { get; } = new();

    public EnvironmentHistory History { get; }

    /// <summary>What the worker would tell the coordinator.</summary>
    public ConcurrentQueue<string> ConnectedEnvironments { get; } = new();

    public TempFolder Folder { get; } = new();

    public string Scratch => Folder["scratch"];

    public static async Task<FnApiFixture> StartAsync(
        Sdk sdk = Sdk.Python, FnApiSettings? settings = null, Dictionary<string, string>? variables = null)
    {
        // Some handlers of these tests block on purpose.
        ThreadPool.SetMinThreads(16, 16);
        var server = await FnApiServer.StartAsync(settings ?? new(), name => variables?.GetValueOrDefault(name), default);
        return new FnApiFixture(server, ownsServer: true, await FakeWorkerPool.StartAsync(), sdk);
    }

    /// <summary>A second job on the same server, with a worker pool of its own.</summary>
    public async Task<FnApiFixture> AnotherJobAsync() => new(Server, ownsServer: false, await FakeWorkerPool.StartAsync(), Sdk.Python);

    public Task<IHarnessLease> LeaseAsync(string environment = "env", CancellationToken cancel = default) =>
        RunBlocking(() => Pool.Lease(environment, cancel));

    /// <summary>The next harness that the pool is asked for. It has not called the server yet.</summary>
    public async Task<FakeHarness> NextHarnessAsync()
    {
        var fake = new FakeHarness(await WorkerPool.NextStartAsync(), Server.Address);
        _fakes.Add(fake);
        return fake;
    }

    public async Task<(IHarnessLease Lease, FakeHarness Fake)> ConnectAsync(string environment = "env")
    {
        var leasing = LeaseAsync(environment);
        var fake = await NextHarnessAsync();
        _ = fake.Control;
        return (await leasing, fake);
    }

    /// <summary>Connects a harness and starts a bundle, which the harness has then been told of.</summary>
    public async Task<(IRemoteBundle Bundle, FakeHarness Fake, string Id)> StartBundleAsync(
        RecordingHandler? handler = null, BundleDescriptor? descriptor = null, CancellationToken cancel = default)
    {
        var (lease, fake) = await ConnectAsync();
        var bundle = lease.StartBundle(descriptor ?? CopyDescriptor(), [], handler ?? new RecordingHandler(), cancel);
        return (bundle, fake, await fake.NextInstructionIdAsync());
    }

    /// <summary>Adds a dependency to the environment.</summary>
    public ArtifactInformation Stage(string name, byte[] content)
    {
        var sha256 = Convert.ToHexStringLower(SHA256.HashData(content));
        _artifacts[sha256] = Folder[sha256];
        File.WriteAllBytes(Folder[sha256], content);
        Environment.Dependencies.Add(new ArtifactInformation
        {
            TypeUrn = "beam:artifact:type:file:v1",
            TypePayload = new ArtifactFilePayload { Path = name, Sha256 = sha256 }.ToByteString(),
            RoleUrn = "beam:artifact:role:staging_to:v1",
            RolePayload = new ArtifactStagingToRolePayload { StagedName = name }.ToByteString(),
        });
        return Environment.Dependencies[^1];
    }

    public string? Find(string sha256) => _artifacts.GetValueOrDefault(sha256);

    /// <returns>The path of a new shell script, which starts in <see cref="Folder"/>.</returns>
    public string WriteScript(string name, string body)
    {
        // A file that this process has open for writing cannot be run, and a fork on another thread can keep it open.
        // So a child process makes the executable copy.
        File.WriteAllText(Folder[$"{name}.txt"], $"#!/bin/sh\ncd '{Folder.Path}'\nBOOT='{Scripted.BootProgram}'\n{body}\n");
        using var install = System.Diagnostics.Process.Start("install", [Folder[$"{name}.txt"], Folder[name]]);
        install.WaitForExit();
        return Folder[name];
    }

    /// <summary>Makes the environment a PROCESS one that runs this script. In it, $BOOT is the scripted SDK's boot program.</summary>
    public void UseBootScript(string body) => Environment = Scripted.Process(WriteScript("boot", body));

    /// <summary>Whether one line of the job's log has all of these texts.</summary>
    public bool HasLogged(params string[] texts) => Logs.Any(line => texts.All(line.Text.Contains));

    /// <summary>Waits for a script to write whole lines to a file.</summary>
    public async Task<string[]> WaitForLinesAsync(string name, int count = 1)
    {
        await Eventually.TrueAsync(() => File.Exists(Folder[name]) && File.ReadAllText(Folder[name]).Count(c => c == '\n') >= count);
        return await File.ReadAllLinesAsync(Folder[name]);
    }

    /// <summary>Moves the clock on in steps, since the timer that a test waits for may not exist yet.</summary>
    public Task AdvanceUntilAsync(Func<bool> condition, double stepSeconds) => Eventually.TrueAsync(() =>
    {
        if (condition())
        {
            return true;
        }

        Time.Advance(TimeSpan.FromSeconds(stepSeconds));
        return false;
    });

    public async ValueTask DisposeAsync()
    {
        await Pool.DisposeAsync().AsTask().WaitAsync(Eventually.Deadline);
        foreach (var fake in _fakes)
        {
            fake.Dispose();
        }

        await WorkerPool.DisposeAsync();
        if (_ownsServer)
        {
            await Server.DisposeAsync();
        }

        Folder.Dispose();
    }
}
