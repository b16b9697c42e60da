using System.Collections.Concurrent;
using System.Threading.Channels;
using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Fn;

namespace JobServer.Testing.SdkHarness;

/// <summary>Elements, or timers if there is a family.</summary>
internal sealed record Chunk(string Transform, string? Family, ByteString Bytes, bool IsLast = false);

/// <summary>The data, state and logging streams of one harness, which its bundles share. As in real SDKs, a full inbox blocks the data stream.</summary>
internal sealed class Connection(string workerId, string? loggingUrl, CancellationToken stopping) : IRunnerStreams, IDisposable
{
    private readonly Dictionary<string, GrpcChannel> _channels = [];
    private readonly Dictionary<(string, System.Type), object> _writers = [];
    private readonly ConcurrentDictionary<string, Channel<Chunk>> _inboxes = new();
    private readonly ConcurrentDictionary<string, TaskCompletionSource<StateResponse>> _questions = new();
    private long _lastQuestion;

    public CallOptions Options { get; } = new(new Metadata { { "worker_id", workerId } }, cancellationToken: stopping);

    public static GrpcChannel Dial(string address) => GrpcChannel.ForAddress(
        $"http://{address}", new() { MaxReceiveMessageSize = null, DisposeHttpClient = true, HttpHandler = new SocketsHttpHandler { UseProxy = false, EnableMultipleHttp2Connections = true } });

    public GrpcChannel ChannelTo(string url)
    {
        lock (_channels)
        {
            return _channels.TryGetValue(url, out var channel) ? channel : _channels[url] = Dial(url);
        }
    }

    public ChannelReader<Chunk> Inbox(string url, string instruction)
    {
        DataStream(url);
        return InboxOf(instruction).Reader;
    }

    /// <summary>Drops whatever else comes for a bundle.</summary>
    public void CloseInbox(string instruction, bool failed)
    {
        InboxOf(instruction).Writer.TryComplete();
        if (!failed)
        {
            _inboxes.TryRemove(instruction, out _);
        }
    }

    public void Send(string url, string instruction, Chunk chunk) => Write(DataStream(url), chunk.Family is null
        ? new Elements { Data = { new Elements.Types.Data { InstructionId = instruction, TransformId = chunk.Transform, Data_ = chunk.Bytes, IsLast = chunk.IsLast } } }
        : new Elements { Timers = { new Elements.Types.Timers { InstructionId = instruction, TransformId = chunk.Transform, TimerFamilyId = chunk.Family, Timers_ = chunk.Bytes, IsLast = chunk.IsLast } } });

    public StateResponse Ask(string url, StateRequest request)
    {
        request.Id = $"{Interlocked.Increment(ref _lastQuestion)}";
        var answer = _questions[request.Id] = new();
        Write(Stream(url, channel => new BeamFnState.BeamFnStateClient(channel).State(Options), Answer), request);
        answer.Task.Wait(stopping);
        return answer.Task.Result;
    }

    public void Log(LogEntry entry)
    {
        entry.Timestamp = Timestamp.FromDateTime(DateTime.UtcNow);
        if (!string.IsNullOrEmpty(loggingUrl))
        {
            Write(Stream(loggingUrl, channel => new BeamFnLogging.BeamFnLoggingClient(channel).Logging(Options), _ => Task.CompletedTask), new() { LogEntries = { entry } });
        }
    }

    public static void Write<T>(IClientStreamWriter<T> stream, T message)
    {
        lock (stream)
        {
            stream.WriteAsync(message).GetAwaiter().GetResult();
        }
    }

    public void Dispose()
    {
        lock (_channels)
        {
            _channels.Values.ToList().ForEach(channel => channel.Dispose());
        }
    }

    private Channel<Chunk> InboxOf(string instruction) => _inboxes.GetOrAdd(instruction, _ => Channel.CreateBounded<Chunk>(32));

    private IClientStreamWriter<Elements> DataStream(string url) => Stream(url, channel => new BeamFnData.BeamFnDataClient(channel).Data(Options), RouteAsync);

    private Task Answer(StateResponse response)
    {
        _questions.TryRemove(response.Id, out var answer);
        answer?.SetResult(response);
        return Task.CompletedTask;
    }

    private async Task RouteAsync(Elements message)
    {
        var data = message.Data.Select(each => (each.InstructionId, new Chunk(each.TransformId, null, each.Data_, each.IsLast)));
        var timers = message.Timers.Select(each => (each.InstructionId, new Chunk(each.TransformId, each.TimerFamilyId, each.Timers_, each.IsLast)));
        foreach (var (instruction, chunk) in data.Concat(timers))
        {
            var inbox = InboxOf(instruction).Writer;
            while (!inbox.TryWrite(chunk) && await inbox.WaitToWriteAsync(stopping))
            {
            }
        }
    }

    private IClientStreamWriter<TOut> Stream<TOut, TIn>(string url, Func<GrpcChannel, AsyncDuplexStreamingCall<TOut, TIn>> open, Func<TIn, Task> receive)
    {
        lock (_channels)
        {
            if (!_writers.TryGetValue((url, typeof(TOut)), out var writer))
            {
                var call = open(ChannelTo(url));
                _writers[(url, typeof(TOut))] = writer = call.RequestStream;
                _ = Task.Run(() => ReadAsync(call.ResponseStream, receive), CancellationToken.None);
            }

            return (IClientStreamWriter<TOut>)writer;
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
        catch (Exception error) when (error is RpcException or OperationCanceledException or ObjectDisposedException)
        {
            // The control stream ends too, and that stops the harness.
        }
    }
}
