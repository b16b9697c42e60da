using Google.Protobuf;
using Grpc.HealthCheck;
using JobServer.Api;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.History;
using JobServer.Jobs;
using JobServer.Platform;
using JobServer.Security;
using Microsoft.AspNetCore.Builder;
using Microsoft.Data.Sqlite;
using Microsoft.Extensions.Logging;
using ServingStatus = Grpc.Health.V1.HealthCheckResponse.Types.ServingStatus;

namespace JobServer.Hosting;

/// <summary>
/// A running job server. It makes the server's parts in order, and stops them in the reverse order, also when the start fails half way.
/// <see cref="ServeCommand"/> runs one, and so does each test of the server.
/// </summary>
internal sealed class ServerHost : IAsyncDisposable
{
    private static readonly TimeSpan EngineStopTimeout = TimeSpan.FromSeconds(30);

    // Long enough for streams to deliver their last entries. A stream that nobody reads is cut off.
    private static readonly TimeSpan KestrelStopTimeout = TimeSpan.FromSeconds(1);

    private readonly Stack<Func<ValueTask>> _cleanups = [];
    private Task? _stopping;

    private ServerHost(ServerSettings settings, HostDependencies dependencies)
    {
        Settings = settings;
        Dependencies = dependencies;
        Logger = dependencies.Logging.CreateLogger("JobServer");
    }

    public ServerSettings Settings { get; }

    public HostDependencies Dependencies { get; }

    public ILogger Logger { get; }

    public HealthServiceImpl Health { get; } = new();

    // These are all set by the time that StartAsync returns the server.
    public ServerPorts Ports { get; private set; } = null!;

    public DataFolder Data { get; private set; } = null!;

    public ArtifactStore Artifacts { get; private set; } = null!;

    public Admission Admission { get; private set; } = null!;

    public StateClaims Claims { get; private set; } = null!;

    public PreparedJobs PreparedJobs { get; private set; } = null!;

    public JobRegistry Jobs { get; private set; } = null!;

    /// <summary>Null without <c>--expansion-jar</c>.</summary>
    public ExpansionProxy? Expansion { get; private set; }

    /// <exception cref="StartupException">The server cannot start, for a reason that the operator can mend.</exception>
    public static async Task<ServerHost> StartAsync(ServerSettings settings, HostDependencies dependencies)
    {
        var server = new ServerHost(settings, dependencies);
        try
        {
            await server.StartPartsAsync();
            return server;
        }
        catch
        {
            await server.RunCleanupsAsync();
            throw;
        }
    }

    /// <summary>Ends the jobs while clients can still learn how they ended, and then stops listening. A second call only waits.</summary>
    /// <param name="skipCheckpoints">Ends the wait for streaming jobs to take their checkpoints.</param>
    public Task StopAsync(CancellationToken skipCheckpoints)
    {
        _stopping ??= StopOnceAsync(skipCheckpoints);
        return _stopping;
    }

    public async ValueTask DisposeAsync() => await StopAsync(CancellationToken.None);

    private static async ValueTask StopKestrelAsync(WebApplication app)
    {
        using var timeout = new CancellationTokenSource(KestrelStopTimeout);
        await app.StopAsync(timeout.Token);
        await app.DisposeAsync();
    }

    private async Task StartPartsAsync()
    {
        var tls = Tls.Load(Settings);
        Ports = DisposeOnStop(new ServerPorts(Settings, Logger));
        Data = DisposeOnStop(DataFolder.Open(Settings, Dependencies.DefaultDataRoot, Logger));
        Artifacts = OpenArtifactStore();
        var history = DisposeOnStop(new JobHistory(Data.HistoryFile));
        var coordinators = Dependencies.CreateCoordinatorFactory(Data.WorkFolder, Logger);
        _cleanups.Push(() => StopEnginesAsync(coordinators));

        Claims = new StateClaims(Data, Dependencies.LockFolder);
        var services = new SharedServices(Settings, Dependencies.Planner, coordinators, history, Data, Claims, Dependencies.Time, Logger);
        Admission = new Admission(Settings, Dependencies.Planner);
        PreparedJobs = DisposeOnStop(new PreparedJobs(Settings, Artifacts, Dependencies.Time, Logger));
        Jobs = DisposeOnStop(new JobRegistry(services));
        if (Ports.Expansion is not null && Settings.Get(Flags.ExpansionJar) is { } jar)
        {
            Expansion = DisposeOnStop(new ExpansionProxy(jar, Logger));
        }

        var app = WebApplicationSetup.Build(this, tls);
        _cleanups.Push(() => StopKestrelAsync(app));

        // Earlier jobs are recovered before any request is served, so that their clients never find them missing.
        RecoverJobs(services);
        SetHealth(ServingStatus.Serving);
        await app.StartAsync();
        new StartupReport(Settings, Ports, Logger).Log(Data, usesTls: tls is not null);
    }

    private ArtifactStore OpenArtifactStore()
    {
        var folder = Data.ArtifactsIn(Settings.Get(Flags.ArtifactsDir));
        try
        {
            Folders.CreatePrivate(folder);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw new StartupException($"Cannot keep artifacts in {folder} ({Flags.ArtifactsDir}): {e.Message}", e);
        }

        var store = new ArtifactStore(folder, deleteUnused: Settings.Get(Flags.CleanArtifactsPerJob));
        RunOnStop(store.RemoveFolderIfEmpty);
        return store;
    }

    private void RecoverJobs(SharedServices services)
    {
        try
        {
            new RestartRecovery(services, Admission, Artifacts).RecoverInto(Jobs);
        }
        catch (Exception e) when (e is SqliteException or InvalidProtocolBufferException)
        {
            throw JobHistory.Unreadable(Data.HistoryFile, e);
        }
    }

    private async Task StopOnceAsync(CancellationToken skipCheckpoints)
    {
        var shutdownTimeout = FlagValues.FormatDuration(Settings.Get(Flags.ShutdownTimeout));
        Logger.Stopping(shutdownTimeout);
        SetHealth(ServingStatus.NotServing);
        PreparedJobs.Dispose();
        await Jobs.StopAsync(skipCheckpoints);
        await RunCleanupsAsync();
        Logger.Stopped();
    }

    private async ValueTask StopEnginesAsync(ICoordinatorFactory coordinators)
    {
        try
        {
            // This is on another thread and has a timeout, so that a task that ignores its cancellation cannot keep the server alive.
            var stopping = Task.Run(() => coordinators.DisposeAsync().AsTask());
            await stopping.WaitAsync(EngineStopTimeout, Dependencies.Time);
        }
        catch (Exception e)
        {
            Logger.EnginesDidNotStop(e);
        }
    }

    private void SetHealth(ServingStatus status)
    {
        // In gRPC's health protocol, the empty name stands for the whole server.
        Health.SetStatus("", status);
        Health.SetStatus(JobApi.ServiceName, status);
    }

    private T DisposeOnStop<T>(T part)
        where T : class, IDisposable
    {
        RunOnStop(part.Dispose);
        return part;
    }

    private void RunOnStop(Action cleanup) => _cleanups.Push(() =>
    {
        cleanup();
        return ValueTask.CompletedTask;
    });

    private async Task RunCleanupsAsync()
    {
        while (_cleanups.TryPop(out var cleanup))
        {
            await cleanup();
        }
    }
}
