using System.Threading.Channels;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// Runs one bundle of the scripted SDK, on one thread, with a <see cref="TransformRunner"/> for each transform of its descriptor.
/// Other threads may use its <see cref="Metrics"/> and its <see cref="Splitter"/>.
/// </summary>
/// <remarks>
/// Like the Java and Python harnesses, it waits for the runner to end the stream of every timer family, and ends each of its own.
/// It fails the bundle if the runner sends bytes in or after a stream's last message.
/// </remarks>
internal sealed class ScriptedBundle(string id, IRunnerStreams streams, CancellationToken stopping)
{
    private const string SourceUrn = "beam:runner:source:v1";
    private const string SinkUrn = "beam:runner:sink:v1";
    private const int FlushBytes = 256 << 10;

    private readonly Dictionary<string, TransformRunner> _runners = [];
    private readonly Dictionary<DataEndpoint, ByteBuffer> _outputs = [];
    private readonly Dictionary<string, Codec> _codecs = [];
    private ProcessBundleDescriptor _descriptor = new();
    private ILookup<string, TransformRunner> _consumersByCollection = null!;
    private string _dataUrl = "";

    public string Id => id;

    public IRunnerStreams Streams => streams;

    public CancellationToken Stopping => stopping;

    public BundleMetrics Metrics { get; } = new();

    public Splitter Splitter { get; } = new();

    /// <summary>The work that splittable DoFns have asked to resume later.</summary>
    public List<DelayedBundleApplication> Residuals { get; } = [];

    /// <summary>What DoFns have asked to run when the bundle is finalized.</summary>
    public List<Action> Finalizers { get; } = [];

    /// <summary>Processes the bundle, and blocks until it has ended.</summary>
    public ProcessBundleResponse Run(ProcessBundleDescriptor descriptor)
    {
        _descriptor = descriptor;
        var (sourceId, sourceTransform) = descriptor.Transforms.Single(transform => transform.Value.Spec.Urn == SourceUrn);
        _dataUrl = RemoteGrpcPort.Parser.ParseFrom(sourceTransform.Spec.Payload).ApiServiceDescriptor.Url;
        var inbox = streams.Inbox(_dataUrl, id);
        CreateRunners();
        OpenOutputs();

        var source = _runners[sourceId];
        ProcessInput(inbox, source);
        Splitter.Close();
        FinishFrom(source);
        CloseOutputs();
        return new ProcessBundleResponse
        {
            ResidualRoots = { Residuals },
            MonitoringInfos = { Metrics.ToInfos() },
            RequiresFinalization = Finalizers.Count > 0,
        };
    }

    /// <summary>The coder that has this id in the descriptor.</summary>
    public Codec LoadCodec(string coderId)
    {
        if (!_codecs.TryGetValue(coderId, out var codec))
        {
            codec = FnApiCodecs.Load(coderId, _descriptor.Coders, token => ReadStatePages(new() { Runner = new() { Key = token } }));
            _codecs[coderId] = codec;
        }

        return codec;
    }

    /// <summary>The coder of a collection's windowed values. Its parts are the coders of the value and of the window.</summary>
    public Codec WindowedCodecOf(string collection)
    {
        var codec = LoadCodec(_descriptor.Pcollections[collection].CoderId);
        if (codec.Type == typeof(WindowedValue))
        {
            return codec;
        }

        return FnApiCodecs.Windowed(codec, LoadCodec(StrategyOf(collection).WindowCoderId));
    }

    public WindowingStrategy StrategyOf(string collection) =>
        _descriptor.WindowingStrategies[_descriptor.Pcollections[collection].WindowingStrategyId];

    /// <summary>Passes an element to each transform that reads its collection.</summary>
    public void Deliver(string collection, WindowedValue element)
    {
        Metrics.CountElement(collection);
        foreach (var consumer in _consumersByCollection[collection])
        {
            consumer.Process(element);
        }
    }

    /// <summary>Sends an element of a sink to the runner, or a timer if there is a family.</summary>
    public void Send(string transform, string? family, Codec codec, object value)
    {
        var endpoint = new DataEndpoint(transform, family);
        var buffer = _outputs[endpoint];
        codec.Write(buffer, value);
        if (buffer.Length >= FlushBytes)
        {
            Flush(endpoint, buffer);
        }
    }

    /// <inheritdoc cref="Context.SendRaw"/>
    public void SendRaw(byte[] bytes)
    {
        foreach (var sink in _outputs.Keys.Where(endpoint => endpoint.Family is null))
        {
            streams.Send(_dataUrl, id, new Chunk(sink.Transform, Family: null, ByteString.CopyFrom(bytes)));
        }
    }

    /// <summary>Reads state lazily, with one request for each page.</summary>
    public IEnumerable<ByteString> ReadStatePages(StateKey key)
    {
        var token = ByteString.Empty;
        do
        {
            var page = RequestState(new() { StateKey = key, Get = new() { ContinuationToken = token } }).Get;
            token = page.ContinuationToken;
            yield return page.Data;
        }
        while (!token.IsEmpty);
    }

    public void AppendState(StateKey key, ByteString data) => RequestState(new() { StateKey = key, Append = new() { Data = data } });

    public void ClearState(StateKey key) => RequestState(new() { StateKey = key, Clear = new() });

    private StateResponse RequestState(StateRequest request)
    {
        request.InstructionId = id;
        var response = streams.RequestState(_descriptor.StateApiServiceDescriptor.Url, request);
        if (response.Error.Length > 0)
        {
            throw new InvalidOperationException($"The runner refused a state request: {response.Error}");
        }

        return response;
    }

    private void CreateRunners()
    {
        foreach (var (transformId, transform) in _descriptor.Transforms)
        {
            _runners[transformId] = new TransformRunner(this, transformId, transform);
        }

        var edges = _runners.Values.SelectMany(runner => runner.MainInputs, (runner, input) => (Collection: input.Value, Consumer: runner));
        _consumersByCollection = edges.ToLookup(edge => edge.Collection, edge => edge.Consumer);
    }

    /// <summary>Each timer family has a stream in each direction.</summary>
    private IEnumerable<DataEndpoint> TimerEndpoints() =>
        _runners.Values.SelectMany(runner => runner.TimerFamilies, (runner, family) => new DataEndpoint(runner.Id, family));

    private void OpenOutputs()
    {
        var sinks = _runners.Values.Where(runner => runner.Transform.Spec.Urn == SinkUrn);
        var sinkEndpoints = sinks.Select(sink => new DataEndpoint(sink.Id, Family: null));
        foreach (var endpoint in TimerEndpoints().Concat(sinkEndpoints))
        {
            _outputs[endpoint] = new ByteBuffer();
        }
    }

    /// <summary>Processes elements and timers as they come, until the runner has ended every input stream.</summary>
    private void ProcessInput(ChannelReader<Chunk> inbox, TransformRunner source)
    {
        HashSet<DataEndpoint> openInputs = [new DataEndpoint(source.Id, Family: null), .. TimerEndpoints()];
        while (openInputs.Count > 0)
        {
            var chunk = inbox.ReadAsync(stopping).AsTask().GetAwaiter().GetResult();
            var endpoint = new DataEndpoint(chunk.Transform, chunk.Family);
            if (!openInputs.Contains(endpoint) || (chunk.IsLast && !chunk.Bytes.IsEmpty))
            {
                throw new InvalidDataException($"The runner sent {chunk.Transform} {chunk.Family} bytes in or after its terminator.");
            }

            if (chunk.IsLast)
            {
                openInputs.Remove(endpoint);
            }
            else if (chunk.Family is not null)
            {
                _runners[chunk.Transform].FireTimers(chunk.Family, chunk.Bytes);
            }
            else
            {
                ProcessElements(source, chunk.Bytes);
            }
        }
    }

    private void ProcessElements(TransformRunner source, ByteString bytes)
    {
        var input = new ByteReader(bytes.Span);
        while (!input.AtEnd)
        {
            // Elements that a split has given back to the runner still arrive, and are ignored.
            if (!Splitter.TryStartElement())
            {
                return;
            }

            source.Process((WindowedValue)source.InputCodec.Read(ref input));
        }
    }

    /// <summary>Finishes producers before their consumers. A transform below a Flatten is finished once for each path to it.</summary>
    private void FinishFrom(TransformRunner runner)
    {
        runner.OnFinishBundle?.Invoke();
        foreach (var collection in runner.Transform.Outputs.Values)
        {
            foreach (var consumer in _consumersByCollection[collection])
            {
                FinishFrom(consumer);
            }
        }
    }

    private void CloseOutputs()
    {
        foreach (var (endpoint, buffer) in _outputs)
        {
            Flush(endpoint, buffer);
            buffer.Dispose();
            streams.Send(_dataUrl, id, new Chunk(endpoint.Transform, endpoint.Family, ByteString.Empty, IsLast: true));
        }
    }

    private void Flush(DataEndpoint endpoint, ByteBuffer buffer)
    {
        if (buffer.Length > 0)
        {
            streams.Send(_dataUrl, id, new Chunk(endpoint.Transform, endpoint.Family, ByteString.CopyFrom(buffer.Span)));
            buffer.Clear();
        }
    }

    /// <summary>A stream of a transform's elements, or of one family of its timers.</summary>
    private readonly record struct DataEndpoint(string Transform, string? Family);
}
