using System.CommandLine;
using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Testing;
using Microsoft.Extensions.Time.Testing;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.Server;

/// <summary>
/// A server in this process, and a client for it. It has real sockets and a real history, but a fake clock, a
/// <see cref="FakePlanner"/> and a <see cref="FakeCoordinatorFactory"/>. Disposing it fails the test if the server has logged an error.
/// </summary>
internal sealed class TestServer : IAsyncDisposable
{
    /// <summary>How long a test waits, by the real clock, for something that should happen at once.</summary>
    public static readonly TimeSpan Deadline = TimeSpan.FromSeconds(60);

    public static readonly string[] FreePortFlags =
        ["--job-host=127.0.0.1", "--job-port=0", "--artifact-port=0", "--expansion-port=0", "--ui-port=0"];

    private readonly List<GrpcChannel> _channels = [];
    private string[] _flags = [];

    /// <summary>The options for a call that must not hang its test.</summary>
    public static CallOptions WithDeadline => new(deadline: DateTime.UtcNow + Deadline);

    public TempFolder Folder { get; } = new();

    public FakeTimeProvider Time { get; } = new(new DateTimeOffset(2026, 1, 2, 3, 4, 5, TimeSpan.Zero));

    public RecordedLog Log { get; } = new();

    /// <summary>Set by a test that makes the server log an error on purpose.</summary>
    public bool ExpectsErrors { get; set; }

    // A restart replaces these three.
    public FakeCoordinatorFactory Coordinators { get; private set; } = null!;

    public ServerHost Host { get; private set; } = null!;

    public JobService.JobServiceClient Jobs { get; private set; } = null!;

    public string[] StagedFiles => Directory.Exists(Host.Artifacts.Folder) ? Directory.GetFiles(Host.Artifacts.Folder) : [];

    public static Task<TestServer> StartAsync(params string[] flags) => StartOnAsync(null, flags);

    /// <param name="released">Names a data folder in tests/released, on a copy of which the server starts.</param>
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

    /// <summary>Parses flags as the server does, but with only the given environment variables.</summary>
    public static ServerSettings Settings(IEnumerable<string> args, Dictionary<string, string>? environment = null)
    {
        var root = new RootCommand();
        var options = new FlagOptions(root);
        var parsed = root.Parse(FlagOptions.NormalizeSpellings([.. args]), FlagOptions.ParserSettings);
        Assert.Empty(parsed.Errors);
        return options.Read(parsed, name => environment?.GetValueOrDefault(name));
    }

    /// <summary>Asserts that the call ends with this status code, and returns the error's message.</summary>
    public static async Task<string> RefusedAsync(StatusCode code, Func<Task> call)
    {
        var error = await Assert.ThrowsAsync<RpcException>(call);
        Assert.True(code == error.StatusCode, $"Expected {code}, not {error.Status}");
        return error.Status.Detail;
    }

    /// <summary>Options for a channel that ignores any HTTP proxy that the machine has.</summary>
    public static GrpcChannelOptions WithoutProxy() =>
        new() { HttpHandler = new SocketsHttpHandler { UseProxy = false }, DisposeHttpClient = true };

    /// <summary>Opens a channel that is closed with the server.</summary>
    public GrpcChannel Dial(string address, GrpcChannelOptions? options = null)
    {
        var url = address.Contains("://") ? address : $"http://{address}";
        var channel = GrpcChannel.ForAddress(url, options ?? WithoutProxy());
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

    public async Task<PrepareJobResponse> PrepareAsync(Pipeline? pipeline = null, Struct? options = null, string name = "job")
    {
        var request = new PrepareJobRequest { Pipeline = pipeline ?? Requests.Pipeline(), PipelineOptions = options, JobName = name };
        return await Jobs.PrepareAsync(request, WithDeadline);
    }

    /// <returns>The job's id.</returns>
    public async Task<string> RunAsync(PrepareJobResponse prepared)
    {
        var response = await Jobs.RunAsync(new() { PreparationId = prepared.PreparationId }, WithDeadline);
        return response.JobId;
    }

    /// <summary>Prepares, stages and runs a job, and returns its id.</summary>
    public async Task<string> SubmitAsync(
        Pipeline? pipeline = null, Struct? options = null, string name = "job", StagingClient? client = null)
    {
        var prepared = await PrepareAsync(pipeline, options, name);
        client ??= new StagingClient();
        await client.StageAsync(prepared);
        return await RunAsync(prepared);
    }

    /// <summary>Submits a job, and waits until it is running.</summary>
    public async Task<(string Id, FakeRun Run)> StartJobAsync(
        Pipeline? pipeline = null, Struct? options = null, StagingClient? client = null)
    {
        var id = await SubmitAsync(pipeline, options, client: client);
        return (id, await Coordinators.RunOf(id));
    }

    /// <summary>Takes a new job all the way to DONE, and returns its id.</summary>
    public async Task<string> FinishJobAsync()
    {
        var (id, run) = await StartJobAsync();
        run.End();
        await EndOfAsync(id);
        return id;
    }

    /// <returns>The state with which the server answers.</returns>
    public async Task<State> CancelAsync(string id) => (await Jobs.CancelAsync(new() { JobId = id }, WithDeadline)).State;

    /// <returns>The state with which the server answers.</returns>
    public async Task<State> DrainAsync(string id) => (await Jobs.DrainAsync(new() { JobId = id }, WithDeadline)).State;

    public async Task<State> StateAsync(string id) => (await Jobs.GetStateAsync(new() { JobId = id }, WithDeadline)).State;

    public async Task<MetricResults> MetricsAsync(string id) => (await Jobs.GetJobMetricsAsync(new() { JobId = id }, WithDeadline)).Metrics;

    public async Task<IList<JobInfo>> ListJobsAsync() => (await Jobs.GetJobsAsync(new(), WithDeadline)).JobInfo;

    /// <summary>Reads the state stream to its end.</summary>
    public async Task<List<State>> StatesAsync(string id)
    {
        using var call = Jobs.GetStateStream(new() { JobId = id }, WithDeadline);
        return await call.ResponseStream.ReadAllAsync().Select(change => change.State).ToListAsync();
    }

    /// <summary>Waits until the job has ended and is served from the history, and returns its last state.</summary>
    public async Task<State> EndOfAsync(string id)
    {
        var states = await StatesAsync(id);
        await Host.Jobs.Find(id)!.Finished.WaitAsync(Deadline);
        return states[^1];
    }

    /// <summary>Reads the message stream to its end, with the changes of state that are in it.</summary>
    public async Task<List<JobMessagesResponse>> StreamAsync(string id)
    {
        using var call = Jobs.GetMessageStream(new() { JobId = id }, WithDeadline);
        return await call.ResponseStream.ReadAllAsync().ToListAsync();
    }

    /// <summary>Reads the message stream to its end, and leaves out the changes of state.</summary>
    public async Task<List<JobMessage>> MessagesAsync(string id)
    {
        var responses = await StreamAsync(id);
        return [.. responses.Select(response => response.MessageResponse).OfType<JobMessage>()];
    }

    /// <summary>Asserts that the job ends with exactly one message, and returns its text.</summary>
    public async Task<string> OnlyMessageAsync(string id) => Assert.Single(await MessagesAsync(id)).MessageText;

    /// <summary>Asserts that the job ends with exactly one error, and returns its text.</summary>
    public async Task<string> ErrorAsync(string id)
    {
        var messages = await MessagesAsync(id);
        return Assert.Single(messages, message => message.Importance == JobMessage.Types.MessageImportance.JobMessageError).MessageText;
    }

    /// <summary>Waits until part of the one artifact that is being staged has reached the disk.</summary>
    public Task WaitForPartialArtifactAsync() => Eventually.TrueAsync(() => StagedFiles is [var file] && new FileInfo(file).Length > 0);

    public Task WaitForLogAsync(string text) => Eventually.TrueAsync(() => Log.Text.Contains(text));

    public async ValueTask DisposeAsync()
    {
        foreach (var channel in _channels)
        {
            channel.Dispose();
        }

        await Host.StopAsync(skipCheckpoints: new CancellationToken(canceled: true)).WaitAsync(Deadline);
        Folder.Dispose();
        Assert.True(ExpectsErrors || !Log.Text.Contains("\nError:"), Log.Text);
    }

    private async Task LaunchAsync()
    {
        Coordinators = new FakeCoordinatorFactory();
        var settings = Settings([.. FreePortFlags, $"--data-dir={Folder["data"]}", .. _flags]);
        var dependencies = new HostDependencies(Log, Time, Folder["state"], new FakePlanner(), (_, _) => Coordinators)
        {
            LockFolder = _ => new NoFileLock(),
        };
        Host = await ServerHost.StartAsync(settings, dependencies);
        Jobs = new JobService.JobServiceClient(Dial($"127.0.0.1:{Host.Ports.Job.Port}"));
    }

    /// <summary>The jobs here write no checkpoints, so their folders need not exist.</summary>
    private sealed class NoFileLock : IFolderFileLock
    {
        public void SetHolder(string jobId)
        {
        }

        public void Dispose()
        {
        }
    }
}
