using System.Collections.Concurrent;
using System.CommandLine;
using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Model;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Testing;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Time.Testing;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>A server in this process, on real sockets, with a fake clock and a <see cref="FakeBackend"/>. It must log no error.</summary>
internal sealed class TestServer : IAsyncDisposable
{
    public static readonly TimeSpan Deadline = TimeSpan.FromSeconds(60);

    private readonly List<GrpcChannel> _channels = [];
    private string[] _flags = [];

    public TempFolder Folder { get; } = new();

    public FakeTimeProvider Time { get; } = new(new DateTimeOffset(2026, 1, 2, 3, 4, 5, TimeSpan.Zero));

    public RecordedLog Log { get; } = new();

    public bool ExpectsErrors { get; set; }

    public FakeBackend Backend { get; private set; } = null!;

    public ServerHost Host { get; private set; } = null!;

    public JobService.JobServiceClient Jobs { get; private set; } = null!;

    public static CallOptions InTime => new(deadline: DateTime.UtcNow + Deadline);

    public string[] StagedFiles => Directory.Exists(Host.Artifacts.Folder) ? Directory.GetFiles(Host.Artifacts.Folder) : [];

    public static Task<TestServer> StartAsync(params string[] flags) => StartOnAsync(null, flags);

    /// <param name="released">Names a data folder that a release left.</param>
    public static async Task<TestServer> StartOnAsync(string? released, params string[] flags)
    {
        var server = new TestServer { _flags = flags };
        try
        {
            if (released is not null)
            {
                Repository.CopyReleased(released, server.Folder["data"]);
            }

            await server.LaunchAsync();
            return server;
        }
        catch
        {
            server.Folder.Dispose();
            throw;
        }
    }

    public static ServerSettings Settings(IEnumerable<string> args, Dictionary<string, string>? environment = null)
    {
        var root = new RootCommand();
        var options = new FlagOptions(root);
        var parsed = root.Parse(FlagOptions.Normalize([.. args]), FlagOptions.Parser);
        Assert.Empty(parsed.Errors);
        return options.Read(parsed, name => environment?.GetValueOrDefault(name));
    }

    /// <returns>The message of the error that the call must end with.</returns>
    public static async Task<string> RefusedAsync(StatusCode code, Func<Task> call)
    {
        var error = await Assert.ThrowsAsync<RpcException>(call);
        Assert.True(code == error.StatusCode, $"Expected {code}, not {error.Status}");
        return error.Status.Detail;
    }

    public GrpcChannel Dial(string address, GrpcChannelOptions? options = null)
    {
        var channel = GrpcChannel.ForAddress(address.Contains("://") ? address : $"http://{address}", options ?? new() { HttpHandler = new SocketsHttpHandler { UseProxy = false } });
        _channels.Add(channel);
        return channel;
    }

    /// <summary>Stops the server as a signal would, and starts another on its folders.</summary>
    public async Task RestartAsync(params string[] moreFlags)
    {
        await Host.StopAsync(default).WaitAsync(Deadline);
        _flags = [.. _flags, .. moreFlags];
        await LaunchAsync();
    }

    public async Task<PrepareJobResponse> PrepareAsync(Pipeline? pipeline = null, Struct? options = null, string name = "job") =>
        await Jobs.PrepareAsync(new() { Pipeline = pipeline ?? Requests.Pipeline(), PipelineOptions = options, JobName = name }, InTime);

    public async Task<string> RunAsync(PrepareJobResponse prepared) => (await Jobs.RunAsync(new() { PreparationId = prepared.PreparationId }, InTime)).JobId;

    /// <summary>Prepares, stages and runs.</summary>
    public async Task<string> SubmitAsync(Pipeline? pipeline = null, Struct? options = null, string name = "job", StagingClient? client = null)
    {
        var prepared = await PrepareAsync(pipeline, options, name);
        await (client ?? new()).StageAsync(prepared);
        return await RunAsync(prepared);
    }

    /// <summary>Submits a job, and waits until it runs.</summary>
    public async Task<(string Id, FakeRun Run)> StartJobAsync(Pipeline? pipeline = null, Struct? options = null, StagingClient? client = null)
    {
        var id = await SubmitAsync(pipeline, options, client: client);
        return (id, await Backend.RunOf(id));
    }

    public async Task<string> FinishJobAsync()
    {
        var (id, run) = await StartJobAsync();
        run.End();
        await EndOfAsync(id);
        return id;
    }

    public async Task<State> StateAsync(string id) => (await Jobs.GetStateAsync(new() { JobId = id }, InTime)).State;

    public async Task<List<State>> StatesAsync(string id)
    {
        using var call = Jobs.GetStateStream(new() { JobId = id }, InTime);
        return await call.ResponseStream.ReadAllAsync().Select(each => each.State).ToListAsync();
    }

    /// <summary>Waits until the job has ended, and is in the history alone.</summary>
    public async Task<State> EndOfAsync(string id)
    {
        var state = (await StatesAsync(id))[^1];
        await Host.Jobs.Find(id)!.Finished.WaitAsync(Deadline);
        return state;
    }

    /// <summary>The whole message stream.</summary>
    public async Task<List<JobMessagesResponse>> StreamAsync(string id)
    {
        using var call = Jobs.GetMessageStream(new() { JobId = id }, InTime);
        return await call.ResponseStream.ReadAllAsync().ToListAsync();
    }

    public async Task<List<JobMessage>> MessagesAsync(string id) => [.. (await StreamAsync(id)).Select(each => each.MessageResponse).OfType<JobMessage>()];

    public async Task<string> ErrorAsync(string id) =>
        Assert.Single(await MessagesAsync(id), message => message.Importance == JobMessage.Types.MessageImportance.JobMessageError).MessageText;

    public async ValueTask DisposeAsync()
    {
        _channels.ForEach(channel => channel.Dispose());
        var hurry = new CancellationToken(canceled: true);
        await Host.StopAsync(hurry).WaitAsync(Deadline);
        Folder.Dispose();
        Assert.True(ExpectsErrors || !Log.Text.Contains("\nError:"), Log.Text);
    }

    private async Task LaunchAsync()
    {
        string[] ports = ["--job-host=127.0.0.1", "--job-port=0", "--artifact-port=0", "--expansion-port=0", "--ui-port=0"];
        Backend = new();
        Host = await ServerHost.StartAsync(Settings([.. ports, $"--data-dir={Folder["data"]}", .. _flags]), new(Log, Time, Folder["state"]), (_, _) => Backend);
        Jobs = new(Dial($"127.0.0.1:{Host.Listeners.Job.Port}"));
    }
}

/// <summary>Keeps the events that the server would print.</summary>
internal sealed class RecordedLog : ILoggerFactory
{
    private readonly ConcurrentQueue<string> _lines = [];

    public string Text => string.Join('\n', _lines);

    public ILogger CreateLogger(string categoryName) => new Logger(_lines, categoryName == "JobServer" ? LogLevel.Debug : LogLevel.Warning);

    public void AddProvider(ILoggerProvider provider) => throw new NotSupportedException();

    public void Dispose()
    {
    }

    private sealed class Logger(ConcurrentQueue<string> lines, LogLevel least) : ILogger
    {
        public IDisposable? BeginScope<TState>(TState state)
            where TState : notnull => null;

        public bool IsEnabled(LogLevel logLevel) => logLevel >= least;

        public void Log<TState>(LogLevel logLevel, EventId eventId, TState state, Exception? exception, Func<TState, Exception?, string> formatter)
        {
            if (IsEnabled(logLevel) && !Logging.IsHangUp(exception))
            {
                lines.Enqueue($"{logLevel}: {formatter(state, exception)} {exception}");
            }
        }
    }
}
