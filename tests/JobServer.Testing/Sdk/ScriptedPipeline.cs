using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Testing.Sdk;

/// <summary>
/// Builds a Runner API pipeline. Ids follow from the order of calls, so the same calls give the same graph.
/// <code>
/// var p = new ScriptedPipeline();
/// var counts = p.Create("a", "b", "a").Map(word => (word, 1L)).SumPerKey().Collect();
/// await client.RunAsync(p);
/// Assert.Equal([("a", 2), ("b", 1)], counts.Sorted);
/// </code>
/// </summary>
/// <param name="environment">One of <see cref="Environments"/>, where only <see cref="Library"/> DoFns run. By default, the client's loopback pool.</param>
public sealed class ScriptedPipeline(Environment? environment = null)
{
    internal const string EnvironmentId = "scripted";

    private readonly Pipeline _proto = new() { Components = new() };
    private readonly Dictionary<Coder, string> _coderIds = [];
    private PTransform? _parent;

    public string Name { get; init; } = "scripted";

    /// <summary>By snake_case name. Values are strings, booleans, numbers or arrays of strings.</summary>
    public Dictionary<string, object> Options { get; } = [];

    /// <summary>The content of each artifact to stage, by staged name.</summary>
    public Dictionary<string, byte[]> Artifacts { get; } = [];

    public bool IsLoopback => environment is null;

    public PCollection<byte[]> Impulse()
    {
        var output = NewCollection<byte[]>(Codecs.For<byte[]>(), Windowing.Global, bounded: true);
        Add("Impulse", "impulse", null, [], [("out", output.Id)], inSdk: false);
        return output;
    }

    public PCollection<T> Create<T>(params T[] values) => Impulse().ParDo("Create", Library.Emit(values));

    /// <summary>Values with their timestamps. Loopback only.</summary>
    public PCollection<T> CreateAt<T>(params (T Value, long Timestamp)[] values) =>
        Impulse().ParDo<T>("Create", (_, c) => Array.ForEach(values, each => c.EmitAt(each.Value, each.Timestamp)));

    public PCollection<long> Range(long count, int splits = 4) => Impulse().ParDo("Range", Library.Range(count, splits));

    public PCollection<T> TestStream<T>(Action<TestStreamScript<T>> write)
    {
        var script = new TestStreamScript<T>();
        write(script);
        script.Payload.CoderId = CoderId(Codecs.For<T>());
        var output = NewCollection<T>(Codecs.For<T>(), Windowing.Global, bounded: false);
        Add("TestStream", "teststream", script.Payload, [], [("out", output.Id)]);
        return output;
    }

    public PCollection<T> Flatten<T>(params PCollection<T>[] inputs)
    {
        var output = NewCollection<T>(Codecs.For<T>(), inputs.FirstOrDefault()?.Windowing ?? Windowing.Global, inputs.All(input => input.Bounded));
        Add("Flatten", "flatten", null, [.. inputs.Select((input, i) => ($"in{i}", input.Id))], [("out", output.Id)], inSdk: false);
        return output;
    }

    /// <param name="loopbackAddress">The pool that serves the pipeline, unless it has an environment of its own.</param>
    public Pipeline ToProto(string loopbackAddress = "localhost:0")
    {
        var pipeline = _proto.Clone();
        var chosen = environment?.Clone() ?? Environments.External(loopbackAddress);
        chosen.Dependencies.Add(Artifacts.Select(artifact => new ArtifactInformation
        {
            TypeUrn = "beam:artifact:type:file:v1",
            TypePayload = new ArtifactFilePayload { Path = artifact.Key, Sha256 = Convert.ToHexStringLower(System.Security.Cryptography.SHA256.HashData(artifact.Value)) }.ToByteString(),
            RoleUrn = "beam:artifact:role:staging_to:v1",
            RolePayload = new ArtifactStagingToRolePayload { StagedName = artifact.Key }.ToByteString(),
        }));
        pipeline.Components.Environments[EnvironmentId] = chosen;
        return pipeline;
    }

    public Struct OptionsProto() => new() { Fields = { Options.ToDictionary(option => $"beam:option:{option.Key}:v1", option => ToValue(option.Value)) } };

    internal string CoderId(Codec codec)
    {
        var coder = new Coder { Spec = new() { Urn = codec.Urn, Payload = codec.Payload }, ComponentCoderIds = { codec.Parts.Select(CoderId) } };
        if (!_coderIds.TryGetValue(coder, out var id))
        {
            _proto.Components.Coders[_coderIds[coder] = id = $"coder{_coderIds.Count}"] = coder;
        }

        return id;
    }

    internal PCollection<T> NewCollection<T>(Codec codec, Windowing windowing, bool bounded) => new(this, NewCollectionId(codec, windowing, bounded), codec, windowing, bounded);

    internal string NewCollectionId(Codec codec, Windowing windowing, bool bounded)
    {
        var id = $"pc{_proto.Components.Pcollections.Count}";
        _proto.Components.Pcollections[id] = new PCollection
        {
            UniqueName = id,
            CoderId = CoderId(codec),
            IsBounded = bounded ? IsBounded.Types.Enum.Bounded : IsBounded.Types.Enum.Unbounded,
            WindowingStrategyId = StrategyId(windowing),
        };
        return id;
    }

    internal void Require(bool needed, string feature)
    {
        var urn = $"beam:requirement:pardo:{feature}:v1";
        if (needed && !_proto.Requirements.Contains(urn))
        {
            _proto.Requirements.Add(urn);
        }
    }

    internal PTransform Add(string name, string kind, IMessage? payload, (string Tag, string Id)[] inputs, (string Tag, string Id)[] outputs, bool inSdk = true)
    {
        var transforms = _proto.Components.Transforms;
        var (id, fullName) = ($"t{transforms.Count}", _parent is null ? name : $"{_parent.UniqueName}/{name}");
        (_parent?.Subtransforms ?? _proto.RootTransformIds).Add(id);
        return transforms[id] = new PTransform
        {
            UniqueName = transforms.Values.Any(other => other.UniqueName == fullName) ? $"{fullName}#{transforms.Count}" : fullName,
            Spec = new() { Urn = $"beam:transform:{kind}:v1", Payload = payload?.ToByteString() ?? ByteString.Empty },
            Inputs = { inputs.ToDictionary() },
            Outputs = { outputs.ToDictionary() },
            EnvironmentId = inSdk ? EnvironmentId : "",
        };
    }

    internal PCollection<T> Composite<T>(string name, string kind, IMessage? payload, string input, Func<PCollection<T>> expand)
    {
        var outer = _parent;
        var composite = _parent = Add(name, kind, payload, [("in", input)], []);
        var output = expand();
        composite.Outputs["out"] = output.Id;
        _parent = outer;
        return output;
    }

    private static Value ToValue(object value) => value switch
    {
        string text => Value.ForString(text),
        bool flag => Value.ForBool(flag),
        string[] list => Value.ForList([.. list.Select(Value.ForString)]),
        _ => Value.ForNumber(Convert.ToDouble(value, System.Globalization.CultureInfo.InvariantCulture)),
    };

    private string StrategyId(Windowing windowing)
    {
        var strategy = new WindowingStrategy
        {
            WindowFn = windowing.Fn,
            MergeStatus = windowing.Merges ? MergeStatus.Types.Enum.NeedsMerge : MergeStatus.Types.Enum.NonMerging,
            WindowCoderId = CoderId(windowing.WindowCodec),
            Trigger = windowing.Trigger,
            AccumulationMode = windowing.Accumulating ? AccumulationMode.Types.Enum.Accumulating : AccumulationMode.Types.Enum.Discarding,
            OutputTime = windowing.OutputTime,
            ClosingBehavior = windowing.EmitEmptyClosingPane ? ClosingBehavior.Types.Enum.EmitAlways : ClosingBehavior.Types.Enum.EmitIfNonempty,
            OnTimeBehavior = windowing.EmitEmptyOnTimePane ? OnTimeBehavior.Types.Enum.FireAlways : OnTimeBehavior.Types.Enum.FireIfNonempty,
            AllowedLateness = windowing.AllowedLateness,
            EnvironmentId = EnvironmentId,
        };
        var strategies = _proto.Components.WindowingStrategies;
        var id = strategies.FirstOrDefault(known => known.Value.Equals(strategy)).Key ?? $"windowing{strategies.Count}";
        strategies[id] = strategy;
        return id;
    }
}

/// <summary>The events of a TestStream. Times are milliseconds.</summary>
public sealed class TestStreamScript<T>
{
    internal TestStreamPayload Payload { get; } = new();

    public TestStreamScript<T> Add(params (T Value, long Timestamp)[] elements) => Then(new()
    {
        ElementEvent = new()
        {
            Elements = { elements.Select(each => new TestStreamPayload.Types.TimestampedElement { EncodedElement = Codecs.For<T>().Encode(each.Value!, nested: false), Timestamp = each.Timestamp }) },
        },
    });

    public TestStreamScript<T> Watermark(long time) => Then(new() { WatermarkEvent = new() { NewWatermark = time } });

    public TestStreamScript<T> Wait(long millis) => Then(new() { ProcessingTimeEvent = new() { AdvanceDuration = millis } });

    public TestStreamScript<T> End() => Watermark(Model.EventTime.Max);

    private TestStreamScript<T> Then(TestStreamPayload.Types.Event next)
    {
        Payload.Events.Add(next);
        return this;
    }
}
