using Grpc.Health.V1;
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

namespace JobServer.Hosting;

/// <summary>What a server takes from its process, and a test replaces.</summary>
/// <param name="DefaultDataRoot">Holds the data folder when no flag names one.</param>
internal sealed record Surroundings(ILoggerFactory Logging, TimeProvider Time, string? DefaultDataRoot);

/// <summary>A running job server: its parts, started in order and stopped in reverse.</summary>
internal sealed class ServerHost : IAsyncDisposable
{
    private readonly Stack<Func<ValueTask>> _cleanups = [];
    private Task? _stopped;

    private ServerHost(ServerSettings settings, Surroundings surroundings) =>
        (Settings, Surroundings, Logger) = (settings, surroundings, surroundings.Logging.CreateLogger("JobServer"));

    public ServerSettings Settings { get; }

    public Surroundings Surroundings { get; }

    public ILogger Logger { get; }

    public HealthServiceImpl Health { get; } = new();

    public Listeners Listeners { get; private set; } = null!;

    public DataFolder Data { get; private set; } = null!;

    public ArtifactStore Artifacts { get; private set; } = null!;

    public Admission Admission { get; private set; } = null!;

    public Preparations Preparations { get; private set; } = null!;

    public JobRegistry Jobs { get; private set; } = null!;

    /// <summary>Null without <c>--expansion-jar</c>.</summary>
    public ExpansionProxy? Expansion { get; private set; }

    /// <param name="backend">Makes the planner and engines, given a folder for their files.</param>
    /// <exception cref="StartupException" />
    public static async Task<ServerHost> StartAsync(ServerSettings settings, Surroundings surroundings, Func<string, ILogger, IJobBackend> backend)
    {
        var server = new ServerHost(settings, surroundings);
        try
        {
            await server.StartAsync(backend);
            return server;
        }
        catch
        {
            await server.CleanUpAsync();
            throw;
        }
    }

    /// <summary>Ends the jobs while clients can still hear how they ended, and then stops listening.</summary>
    public Task StopAsync(CancellationToken hurry) => _stopped ??= StopOnceAsync(hurry);

    public async ValueTask DisposeAsync() => await StopAsync(CancellationToken.None);

    private async Task StartAsync(Func<string, ILogger, IJobBackend> createBackend)
    {
        var tls = Tls.Load(Settings);
        Listeners = Own(new Listeners(Settings, Logger));
        Data = Own(DataFolder.Open(Settings, Surroundings.DefaultDataRoot, Logger));
        Artifacts = new ArtifactStore(Data.ArtifactsIn(Settings.Get(Flags.ArtifactsDir)), Settings.Get(Flags.CleanArtifactsPerJob));
        OpenArtifacts();
        var history = Own(new JobHistory(Data.History));
        var backend = createBackend(Data.Work, Logger);
        _cleanups.Push(() => StopEnginesAsync(backend));

        var services = new JobServices(Settings, backend, history, Data, Surroundings.Time, Logger);
        Admission = new Admission(Settings, backend);
        Preparations = Own(new Preparations(Settings, Artifacts, Surroundings.Time, Logger));
        Jobs = Own(new JobRegistry(services));
        if (Listeners.Expansion is not null && Settings.Get(Flags.ExpansionJar) is { } jar)
        {
            Expansion = Own(new ExpansionProxy(jar, Logger));
        }

        var app = WebHost.Build(this, tls);
        _cleanups.Push(() => StopListeningAsync(app));
        try
        {
            var (finished, resumed) = new Recovery(services, Admission, Artifacts).Run();
            Jobs.Restore(finished, resumed);
        }
        catch (Exception error) when (error is SqliteException or Google.Protobuf.InvalidProtocolBufferException)
        {
            throw JobHistory.Unreadable(Data.History, error);
        }

        SetHealth(HealthCheckResponse.Types.ServingStatus.Serving);
        await app.StartAsync();
        Announce(tls is not null);
    }

    private void OpenArtifacts()
    {
        try
        {
            Folders.CreatePrivate(Artifacts.Folder);
            _cleanups.Push(() =>
            {
                Artifacts.RemoveIfEmpty();
                return default;
            });
        }
        catch (Exception error) when (error is IOException or UnauthorizedAccessException)
        {
            throw new StartupException($"Cannot keep artifacts in {Artifacts.Folder} ({Flags.ArtifactsDir}): {error.Message}", error);
        }
    }

    // The Job API's line comes last: scripts take it to mean that the server is ready.
    private void Announce(bool tls)
    {
        (Data.IsTemporary ? ServerLog.TemporaryDataFolder : (Action<ILogger, string>)ServerLog.DataFolder)(Logger, Data.Path);
        var guarded = Settings.IsSet(Flags.AllowFrom) || Settings.IsSet(Flags.TlsClientCa);
        if (Listeners.Job.IsLoopback)
        {
            Logger.LoopbackOnly();
        }
        else if (!guarded)
        {
            Logger.OpenToAll(Listeners.Job.Host);
        }

        if (Listeners.Ui is { IsLoopback: false } open && !guarded && !Settings.IsSet(Flags.UiToken))
        {
            Logger.UiOpenToAll(open.Host);
        }

        if (Settings.Get(Flags.FnApiHost) is { } fnApi)
        {
            Logger.FnApiHost(fnApi);
        }

        if (Settings.Get(Flags.AllowFrom) is { Length: > 0 } networks)
        {
            Logger.AllowedNetworks(string.Join(", ", networks));
        }

        foreach (var warning in Options.FlagWarnings.ForServer(Settings))
        {
            Logger.UnusedFlag(warning);
        }

        (string Service, string? Address)[] services =
        [
            ("Web UI", Listeners.Ui is { } ui ? $"{(tls ? "https" : "http")}://{ui.Address}" : null),
            ("Expansion service", Listeners.Expansion?.Address),
            ("Artifact staging", Listeners.Artifact.Address),
            ("Job API", Listeners.Job.Address),
        ];
        foreach (var (service, address) in services.Where(each => each.Address is not null))
        {
            Logger.Listening(service, address!);
        }
    }

    private async Task StopOnceAsync(CancellationToken hurry)
    {
        Logger.Stopping(FlagValues.FormatDuration(Settings.Get(Flags.ShutdownTimeout)));
        SetHealth(HealthCheckResponse.Types.ServingStatus.NotServing);
        Preparations.Dispose();
        await Jobs.StopAsync(hurry);
        await CleanUpAsync();
        Logger.Stopped();
    }

    // A task that ignores its cancellation must not keep the server from ending.
    private async ValueTask StopEnginesAsync(IJobBackend backend)
    {
        try
        {
            await Task.Run(() => backend.DisposeAsync().AsTask()).WaitAsync(TimeSpan.FromSeconds(30), Surroundings.Time);
        }
        catch (Exception error)
        {
            Logger.EnginesDidNotStop(error);
        }
    }

    private static async ValueTask StopListeningAsync(WebApplication app)
    {
        // Enough for streams to deliver their last entries; one that nobody reads is cut off.
        using var patience = new CancellationTokenSource(TimeSpan.FromSeconds(1));
        await app.StopAsync(patience.Token);
        await app.DisposeAsync();
    }

    private void SetHealth(HealthCheckResponse.Types.ServingStatus status)
    {
        Health.SetStatus("", status);
        Health.SetStatus(JobApi.ServiceName, status);
    }

    private T Own<T>(T part)
        where T : IDisposable
    {
        _cleanups.Push(() =>
        {
            part.Dispose();
            return default;
        });
        return part;
    }

    private async Task CleanUpAsync()
    {
        while (_cleanups.TryPop(out var cleanup))
        {
            await cleanup();
        }
    }
}
