using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>Interprets a descriptor for one bundle, on one thread. Like Java and Python, it ends every timer family, and waits for the runner to.</summary>
internal sealed class Bundle(string id, IRunnerStreams connection, CancellationToken stopping)
{
    private const int FlushBytes = 256 << 10;

    private readonly Dictionary<(string Transform, string? Family), ByteBuffer> _outputs = [];
    private readonly Dictionary<string, Codec> _codecs = [];
    private ProcessBundleDescriptor _descriptor = new();
    private ILookup<string, Step> _consumers = null!;
    private string _dataUrl = "";

    public string Id => id;

    public IRunnerStreams Connection => connection;

    public CancellationToken Stopping => stopping;

    public BundleMetrics Metrics { get; } = new();

    public Splitter Splitter { get; } = new();

    public List<DelayedBundleApplication> Residuals { get; } = [];

    public List<Action> Finalizers { get; } = [];

    public ProcessBundleResponse Run(ProcessBundleDescriptor descriptor)
    {
        _descriptor = descriptor;
        var source = descriptor.Transforms.Single(transform => transform.Value.Spec.Urn == "beam:runner:source:v1");
        _dataUrl = RemoteGrpcPort.Parser.ParseFrom(source.Value.Spec.Payload).ApiServiceDescriptor.Url;
        var inbox = connection.Inbox(_dataUrl, id);
        var steps = descriptor.Transforms.ToDictionary(transform => transform.Key, transform => new Step(this, transform.Key, transform.Value));
        _consumers = steps.Values.SelectMany(step => step.MainInputs, (step, input) => (input.Value, step)).ToLookup(edge => edge.Value, edge => edge.step);
        var families = steps.Values.SelectMany(step => step.TimerFamilies, (step, family) => (step.Id, (string?)family)).ToList();
        var sinks = steps.Values.Where(step => step.Transform.Spec.Urn == "beam:runner:sink:v1").Select(step => (step.Id, (string?)null));
        families.Concat(sinks).ToList().ForEach(output => _outputs[output] = new());

        for (HashSet<(string, string?)> open = [(source.Key, null), .. families]; open.Count > 0;)
        {
            var chunk = inbox.ReadAsync(stopping).AsTask().GetAwaiter().GetResult();
            if (!open.Contains((chunk.Transform, chunk.Family)) || (chunk.IsLast && !chunk.Bytes.IsEmpty))
            {
                throw new InvalidDataException($"The runner sent {chunk.Transform} {chunk.Family} bytes in or after its terminator.");
            }

            if (chunk.IsLast)
            {
                open.Remove((chunk.Transform, chunk.Family));
            }
            else if (chunk.Family is not null)
            {
                steps[chunk.Transform].Fire(chunk.Family, chunk.Bytes);
            }
            else
            {
                Feed(steps[source.Key], chunk.Bytes);
            }
        }

        Splitter.Close();
        FinishFrom(steps[source.Key]);
        foreach (var (output, buffer) in _outputs)
        {
            Flush(output, buffer);
            buffer.Dispose();
            connection.Send(_dataUrl, id, new(output.Transform, output.Family, ByteString.Empty, IsLast: true));
        }

        return new ProcessBundleResponse { ResidualRoots = { Residuals }, MonitoringInfos = { Metrics.ToInfos() }, RequiresFinalization = Finalizers.Count > 0 };
    }

    public Codec Codec(string coderId) => _codecs.TryGetValue(coderId, out var known)
        ? known
        : _codecs[coderId] = Codecs.Load(coderId, _descriptor.Coders, token => Pages(new() { Runner = new() { Key = token } }));

    /// <summary>The windowed coder of a collection.</summary>
    public Codec CodecOf(string collection)
    {
        var codec = Codec(_descriptor.Pcollections[collection].CoderId);
        return codec.Type == typeof(WindowedValue) ? codec : Codecs.Windowed(codec, Codec(StrategyOf(collection).WindowCoderId));
    }

    public WindowingStrategy StrategyOf(string collection) => _descriptor.WindowingStrategies[_descriptor.Pcollections[collection].WindowingStrategyId];

    public void Deliver(string collection, WindowedValue element)
    {
        Metrics.CountElement(collection);
        foreach (var consumer in _consumers[collection])
        {
            consumer.Process(element);
        }
    }

    public void Send(string transform, string? family, Codec codec, object value)
    {
        var buffer = _outputs[(transform, family)];
        codec.Write(buffer, value);
        if (buffer.Length >= FlushBytes)
        {
            Flush((transform, family), buffer);
        }
    }

    public void SendRaw(byte[] bytes)
    {
        foreach (var sink in _outputs.Keys.Where(output => output.Family is null))
        {
            connection.Send(_dataUrl, id, new(sink.Transform, null, ByteString.CopyFrom(bytes)));
        }
    }

    public IEnumerable<ByteString> Pages(StateKey key)
    {
        var token = ByteString.Empty;
        do
        {
            var page = Ask(new() { StateKey = key, Get = new() { ContinuationToken = token } }).Get;
            token = page.ContinuationToken;
            yield return page.Data;
        }
        while (!token.IsEmpty);
    }

    public void Append(StateKey key, ByteString data) => Ask(new() { StateKey = key, Append = new() { Data = data } });

    public void Clear(StateKey key) => Ask(new() { StateKey = key, Clear = new() });

    private StateResponse Ask(StateRequest request)
    {
        request.InstructionId = id;
        var response = connection.Ask(_descriptor.StateApiServiceDescriptor.Url, request);
        return response.Error.Length == 0 ? response : throw new InvalidOperationException($"The runner refused a state request: {response.Error}");
    }

    private void Feed(Step source, ByteString bytes)
    {
        for (var input = new ByteReader(bytes.Span); !input.AtEnd && Splitter.TryStartElement();)
        {
            source.Process((WindowedValue)source.Input.Read(ref input));
        }
    }

    /// <summary>Finishes producers before their consumers. A step below a Flatten is finished once for each way to it.</summary>
    private void FinishFrom(Step step)
    {
        step.Finish?.Invoke();
        foreach (var consumer in step.Transform.Outputs.Values.SelectMany(collection => _consumers[collection]))
        {
            FinishFrom(consumer);
        }
    }

    private void Flush((string Transform, string? Family) output, ByteBuffer buffer)
    {
        if (buffer.Length > 0)
        {
            connection.Send(_dataUrl, id, new(output.Transform, output.Family, ByteString.CopyFrom(buffer.Span)));
            buffer.Clear();
        }
    }
}
