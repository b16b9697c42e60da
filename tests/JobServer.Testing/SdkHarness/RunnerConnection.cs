using System.Collections.Concurrent;
using System.Threading.Channels;
using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Fn;
using Type = System.Type;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// One harness's gRPC connection to the runner, with the data, state and logging streams that its bundles share. Each stream is opened
/// on first use. As in real SDKs, a bundle whose inbox is full blocks the data stream for all. Any thread may call it.
/// </summary>
internal sealed class RunnerConnection(string workerId, string? loggingUrl, CancellationToken stopping) : IRunnerStreams, IDisposable
{
    private const int MaxChunksPerInbox = 32;

    /// <summary>Guards <see cref="_channels"/> and <see cref="_requestStreams"/>.</summary>
    private readonly Lock _lock = new();
    private readonly Dictionary<string, GrpcChannel> _channels = [];
    private readonly Dictionary<(string Url, Type Message), object> _requestStreams = [];
    private readonly ConcurrentDictionary<string, Channel<Chunk>> _inboxes = new();
    private readonly ConcurrentDictionary<string, TaskCompletionSource<StateResponse>> _pendingStateRequests = new();
    private long _lastStateRequestId;

    /// <summary>The options for every call, with the header by which the runner knows the harness.</summary>
    public CallOptions Options { get; } = new(new Metadata { { "worker_id", workerId } }, cancellationToken: stopping);

    /// <summary>Opens a plaintext channel to <c>host:port</c>, with no limit on the size of messages.</summary>
    public static GrpcChannel Dial(string address) => GrpcChannel.ForAddress($"http://{address}", new GrpcChannelOptions
    {
        MaxReceiveMessageSize = null,
        DisposeHttpClient = true,
        HttpHandler = new SocketsHttpHandler { UseProxy = false, EnableMultipleHttp2Connections = true },
    });

    /// <summary>Writes a message, and blocks until it is sent. gRPC allows only one write at a time on a stream.</summary>
    public static void Write<T>(IClientStreamWriter<T> stream, T message)
    {
        lock (stream)
        {
            stream.WriteAsync(message).GetAwaiter().GetResult();
        }
    }

    public GrpcChannel ChannelTo(string url)
    {
        lock (_lock)
        {
            if (!_channels.TryGetValue(url, out var channel))
            {
                channel = Dial(url);
                _channels[url] = channel;
            }

            return channel;
        }
    }

    public ChannelReader<Chunk> Inbox(string url, string instruction)
    {
        // The runner can send nothing until the harness has opened the stream.
        DataStream(url);
        return InboxOf(instruction).Reader;
    }

    /// <summary>Ends a bundle's input. More may still come for one that failed, so its closed inbox is kept to drop that.</summary>
    public void CloseInbox(string instruction, bool failed)
    {
        InboxOf(instruction).Writer.TryComplete();
        if (!failed)
        {
            _inboxes.TryRemove(instruction, out _);
        }
    }

    public void Send(string url, string instruction, Chunk chunk)
    {
        var message = new Elements();
        if (chunk.Family is null)
        {
            message.Data.Add(new Elements.Types.Data
            {
                InstructionId = instruction,
                TransformId = chunk.Transform,
                Data_ = chunk.Bytes,
                IsLast = chunk.IsLast,
            });
        }
        else
        {
            message.Timers.Add(new Elements.Types.Timers
            {
                InstructionId = instruction,
                TransformId = chunk.Transform,
                TimerFamilyId = chunk.Family,
                Timers_ = chunk.Bytes,
                IsLast = chunk.IsLast,
            });
        }

        Write(DataStream(url), message);
    }

    public StateResponse RequestState(string url, StateRequest request)
    {
        request.Id = $"{Interlocked.Increment(ref _lastStateRequestId)}";
        var response = new TaskCompletionSource<StateResponse>();
        _pendingStateRequests[request.Id] = response;
        Write(StateStream(url), request);
        response.Task.Wait(stopping);
        return response.Task.Result;
    }

    public void Log(LogEntry entry)
    {
        entry.Timestamp = Timestamp.FromDateTime(DateTime.UtcNow);
        if (!string.IsNullOrEmpty(loggingUrl))
        {
            Write(LoggingStream(loggingUrl), new LogEntry.Types.List { LogEntries = { entry } });
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            foreach (var channel in _channels.Values)
            {
                channel.Dispose();
            }
        }
    }

    private Channel<Chunk> InboxOf(string instruction) =>
        _inboxes.GetOrAdd(instruction, _ => Channel.CreateBounded<Chunk>(MaxChunksPerInbox));

    private IClientStreamWriter<Elements> DataStream(string url) =>
        GetOrOpenStream(url, channel => new BeamFnData.BeamFnDataClient(channel).Data(Options), OnElementsAsync);

    private IClientStreamWriter<StateRequest> StateStream(string url) =>
        GetOrOpenStream(url, channel => new BeamFnState.BeamFnStateClient(channel).State(Options), OnStateResponseAsync);

    private IClientStreamWriter<LogEntry.Types.List> LoggingStream(string url) =>
        GetOrOpenStream(url, channel => new BeamFnLogging.BeamFnLoggingClient(channel).Logging(Options), _ => Task.CompletedTask);

    private Task OnStateResponseAsync(StateResponse response)
    {
        if (_pendingStateRequests.TryRemove(response.Id, out var pending))
        {
            pending.SetResult(response);
        }

        return Task.CompletedTask;
    }

    private async Task OnElementsAsync(Elements message)
    {
        foreach (var data in message.Data)
        {
            await DeliverAsync(data.InstructionId, new Chunk(data.TransformId, Family: null, data.Data_, data.IsLast));
        }

        foreach (var timers in message.Timers)
        {
            await DeliverAsync(timers.InstructionId, new Chunk(timers.TransformId, timers.TimerFamilyId, timers.Timers_, timers.IsLast));
        }
    }

    /// <summary>Waits for room in a bundle's inbox, and drops the chunk if the inbox is closed.</summary>
    private async Task DeliverAsync(string instruction, Chunk chunk)
    {
        var inbox = InboxOf(instruction).Writer;
        while (await inbox.WaitToWriteAsync(stopping))
        {
            if (inbox.TryWrite(chunk))
            {
                return;
            }
        }
    }

    /// <param name="receive">Handles each message from the runner. The next is not read until it has finished.</param>
    private IClientStreamWriter<TRequest> GetOrOpenStream<TRequest, TResponse>(
        string url, Func<GrpcChannel, AsyncDuplexStreamingCall<TRequest, TResponse>> open, Func<TResponse, Task> receive)
    {
        var key = (url, typeof(TRequest));
        lock (_lock)
        {
            if (_requestStreams.TryGetValue(key, out var existing))
            {
                return (IClientStreamWriter<TRequest>)existing;
            }

            var call = open(ChannelTo(url));
            _requestStreams[key] = call.RequestStream;
            _ = Task.Run(() => ReadAsync(call.ResponseStream, receive), CancellationToken.None);
            return call.RequestStream;
        }
    }

    private async Task ReadAsync<T>(IAsyncStreamReader<T> stream, Func<T, Task> receive)
    {
        try
        {
            await foreach (var message in stream.ReadAllAsync(stopping))
            {
                await receive(message);
            }
        }
        catch (Exception e) when (e is RpcException or OperationCanceledException or ObjectDisposedException)
        {
            // The control stream ends too, and that stops the harness.
        }
    }
}
