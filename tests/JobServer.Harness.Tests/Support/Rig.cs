using System.Collections.Concurrent;
using System.Security.Cryptography;
using JobServer.Protocol.Pipelines;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Harness.Tests.Support;

/// <summary>A server with one job, on a fake clock. The job's environment "env" is a <see cref="FakePool"/> unless the test replaces it.</summary>
internal sealed class Rig : IArtifactSource, IAsyncDisposable
{
    private readonly Dictionary<string, string> _artifacts = [];
    private readonly List<FakeHarness> _fakes = [];
    private readonly Lazy<IHarnessPool> _pool;
    private readonly bool _ownsServer;

    private Rig(FnApiServer server, bool ownsServer, FakePool workers, Sdk sdk)
    {
        (Server, _ownsServer, Workers) = (server, ownsServer, workers);
        Job.Plan.Environments["env"] = new BeamEnvironment
        {
            Urn = "beam:env:external:v1",
            Payload = new ExternalPayload { Endpoint = new() { Url = workers.Address }, Params = { ["colour"] = "blue" } }.ToByteString(),
        };
        Sdk = sdk;
        _pool = new(() => server.CreatePool(Job, this, slots: 2, Scratch, Logs.Enqueue, Time));
    }

    public FnApiServer Server { get; }

    public FakePool Workers { get; }

    /// <summary>May be changed until the pool is first used.</summary>
    public JobSpec Job { get; } = new() { JobId = "job-1", Plan = new(), Harness = new(), MaxElementBytes = 1 << 20 };

    public BeamEnvironment Environment
    {
        get => Job.Plan.Environments["env"];
        set => (Job.Plan.Environments["env"], Sdk) = (value, Sdk.Other);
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

    public TempFolder Folder { get; } = new();

    public string Scratch => Folder["scratch"];

    public static async Task<Rig> StartAsync(Sdk sdk = Sdk.Python, FnApiSettings? settings = null, Dictionary<string, string>? variables = null)
    {
        ThreadPool.SetMinThreads(16, 16);
        var server = await FnApiServer.StartAsync(settings ?? new(), name => variables?.GetValueOrDefault(name), default);
        return new Rig(server, ownsServer: true, await FakePool.StartAsync(), sdk);
    }

    public async Task<Rig> AnotherJobAsync() => new(Server, ownsServer: false, await FakePool.StartAsync(), Sdk.Python);

    public Task<IHarness> LeaseAsync(string environment = "env", CancellationToken cancel = default) => Blocking(() => Pool.Lease(environment, cancel));

    /// <summary>The next harness that the pool is asked for. It has not called the server yet.</summary>
    public async Task<FakeHarness> NextHarnessAsync()
    {
        var fake = new FakeHarness(await Workers.NextStartAsync(), Server.Address);
        _fakes.Add(fake);
        return fake;
    }

    public async Task<(IHarness Loan, FakeHarness Fake)> ConnectAsync(string environment = "env")
    {
        var lease = LeaseAsync(environment);
        var fake = await NextHarnessAsync();
        _ = fake.Control;
        return (await lease, fake);
    }

    /// <summary>Connects a harness and starts a bundle, which the harness has then been told of.</summary>
    public async Task<(IRemoteBundle Bundle, FakeHarness Fake, string Id)> BundleAsync(Recorder? handler = null, BundleDescriptor? program = null, CancellationToken cancel = default)
    {
        var (loan, fake) = await ConnectAsync();
        var bundle = loan.StartBundle(program ?? Copy(), [], handler ?? new Recorder(), cancel);
        return (bundle, fake, (await fake.Control.NextAsync()).InstructionId);
    }

    /// <summary>Adds a dependency to the environment.</summary>
    public ArtifactInformation Stage(string name, byte[] content)
    {
        var sha256 = Convert.ToHexStringLower(SHA256.HashData(content));
        File.WriteAllBytes(_artifacts[sha256] = Folder[sha256], content);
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
    public string Script(string name, string body)
    {
        // A file that this process has open for writing cannot be run, and a fork on another thread can keep it open. So a child makes it.
        File.WriteAllText(Folder[$"{name}.txt"], $"#!/bin/sh\ncd '{Folder.Path}'\nBOOT='{Scripted.BootProgram}'\n{body}\n");
        using var install = System.Diagnostics.Process.Start("install", [Folder[$"{name}.txt"], Folder[name]]);
        install.WaitForExit();
        return Folder[name];
    }

    /// <summary>Waits for a script to write whole lines to a file.</summary>
    public async Task<string[]> LinesAsync(string name, int count = 1)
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
        _fakes.ForEach(fake => fake.Dispose());
        await Workers.DisposeAsync();
        if (_ownsServer)
        {
            await Server.DisposeAsync();
        }

        Folder.Dispose();
    }
}
