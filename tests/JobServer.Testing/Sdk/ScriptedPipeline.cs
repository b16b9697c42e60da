using System.Globalization;
using System.Security.Cryptography;
using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Testing.Sdk;

/// <summary>
/// The entry point of the scripted SDK: a small Beam SDK in C#, whose DoFns are a test's own lambdas. It builds a real Runner API
/// pipeline, and its harness speaks the real Fn API, so a test can drive the whole server without Python or Java.
/// Ids follow from the order of calls, so the same calls give the same graph.
/// <code>
/// var pipeline = new ScriptedPipeline();
/// var counts = pipeline.Create("a", "b", "a").Map(word => (word, 1L)).SumPerKey().Collect();
/// await client.RunAsync(pipeline);
/// Assert.Equal([("a", 2), ("b", 1)], counts.Sorted);
/// </code>
/// </summary>
/// <param name="environment">
/// By default, harnesses run in the client's loopback pool. In one of <see cref="Environments"/>, only <see cref="Library"/> DoFns run.
/// </param>
public sealed class ScriptedPipeline(Environment? environment = null)
{
    /// <summary>The tag of a transform's main output.</summary>
    internal const string MainOutput = "out";

    private const string MainInput = "in";
    private const string EnvironmentId = "scripted";

    private readonly Pipeline _proto = new() { Components = new() };
    private readonly Dictionary<Coder, string> _coderIds = [];

    /// <summary>The composite that is being expanded, to which new transforms belong.</summary>
    private PTransform? _parent;

    public string Name { get; init; } = "scripted";

    /// <summary>The pipeline options, by snake_case name. Values are strings, booleans, numbers or arrays of strings.</summary>
    public Dictionary<string, object> Options { get; } = [];

    /// <summary>The content of each artifact to stage, by staged name.</summary>
    public Dictionary<string, byte[]> Artifacts { get; } = [];

    public bool IsLoopback => environment is null;

    public PCollection<byte[]> Impulse()
    {
        var output = NewCollection<byte[]>(Codecs.For<byte[]>(), WindowingSpec.Global, bounded: true);
        AddTransform("Impulse", "impulse", payload: null, input: null, output.Id, inSdk: false);
        return output;
    }

    public PCollection<T> Create<T>(params T[] values) => Impulse().ParDo("Create", Library.Emit(values));

    /// <summary>Creates values with their timestamps. It works only in loopback.</summary>
    public PCollection<T> CreateAt<T>(params (T Value, long Timestamp)[] values) => Impulse().ParDo<T>("Create", (_, context) =>
    {
        foreach (var (value, timestamp) in values)
        {
            context.EmitAt(value, timestamp);
        }
    });

    /// <summary>The numbers from 0 up to <paramref name="count"/>, from a splittable DoFn.</summary>
    public PCollection<long> Range(long count, int splits = 4) => Impulse().ParDo("Range", Library.Range(count, splits));

    /// <param name="write">Adds the events.</param>
    public PCollection<T> TestStream<T>(Action<TestStreamBuilder<T>> write)
    {
        var events = new TestStreamBuilder<T>();
        write(events);
        events.Payload.CoderId = CoderId(Codecs.For<T>());
        var output = NewCollection<T>(Codecs.For<T>(), WindowingSpec.Global, bounded: false);
        AddTransform("TestStream", "teststream", events.Payload, input: null, output.Id);
        return output;
    }

    public PCollection<T> Flatten<T>(params PCollection<T>[] inputs)
    {
        var windowing = inputs.FirstOrDefault()?.Windowing ?? WindowingSpec.Global;
        var output = NewCollection<T>(Codecs.For<T>(), windowing, bounded: inputs.All(input => input.Bounded));
        var transform = AddTransform("Flatten", "flatten", payload: null, input: null, output.Id, inSdk: false);
        for (var i = 0; i < inputs.Length; i++)
        {
            transform.Inputs[$"{MainInput}{i}"] = inputs[i].Id;
        }

        return output;
    }

    /// <param name="loopbackAddress">The pool that serves the pipeline, unless it has an environment of its own.</param>
    public Pipeline ToProto(string loopbackAddress = "localhost:0")
    {
        var chosen = environment?.Clone() ?? Environments.External(loopbackAddress);
        foreach (var (name, content) in Artifacts)
        {
            chosen.Dependencies.Add(DescribeArtifact(name, content));
        }

        var pipeline = _proto.Clone();
        pipeline.Components.Environments[EnvironmentId] = chosen;
        return pipeline;
    }

    public Struct OptionsProto()
    {
        var options = new Struct();
        foreach (var (name, value) in Options)
        {
            options.Fields[$"beam:option:{name}:v1"] = ToValue(value);
        }

        return options;
    }

    /// <summary>Adds a coder and its components to the pipeline, unless it has them, and returns the coder's id.</summary>
    internal string CoderId(Codec codec)
    {
        var coder = new Coder { Spec = new() { Urn = codec.Urn, Payload = codec.Payload } };
        foreach (var part in codec.Parts)
        {
            coder.ComponentCoderIds.Add(CoderId(part));
        }

        if (!_coderIds.TryGetValue(coder, out var id))
        {
            id = $"coder{_coderIds.Count}";
            _coderIds[coder] = id;
            _proto.Components.Coders[id] = coder;
        }

        return id;
    }

    internal PCollection<T> NewCollection<T>(Codec codec, WindowingSpec windowing, bool bounded) =>
        new(this, NewCollectionId(codec, windowing, bounded), codec, windowing, bounded);

    internal string NewCollectionId(Codec codec, WindowingSpec windowing, bool bounded)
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

    /// <summary>Lists a feature of ParDo among those that the runner must support, if a DoFn needs it.</summary>
    internal void RequireIf(bool isNeeded, string feature)
    {
        var urn = $"beam:requirement:pardo:{feature}:v1";
        if (isNeeded && !_proto.Requirements.Contains(urn))
        {
            _proto.Requirements.Add(urn);
        }
    }

    /// <summary>Adds a transform with the ids of its main input and output. The caller adds any others to the result.</summary>
    /// <param name="kind">The middle of the transform's URN.</param>
    /// <param name="inSdk">False for a transform that the runner implements, which has no environment.</param>
    internal PTransform AddTransform(string name, string kind, IMessage? payload, string? input, string? output, bool inSdk = true)
    {
        var transform = new PTransform
        {
            UniqueName = UniqueName(name),
            Spec = new() { Urn = $"beam:transform:{kind}:v1", Payload = payload?.ToByteString() ?? ByteString.Empty },
            EnvironmentId = inSdk ? EnvironmentId : "",
        };
        if (input is not null)
        {
            transform.Inputs[MainInput] = input;
        }

        if (output is not null)
        {
            transform.Outputs[MainOutput] = output;
        }

        var id = $"t{_proto.Components.Transforms.Count}";
        _proto.Components.Transforms[id] = transform;
        var siblings = _parent?.Subtransforms ?? _proto.RootTransformIds;
        siblings.Add(id);
        return transform;
    }

    /// <param name="expand">Adds the composite's subtransforms, and returns its output.</param>
    internal PCollection<T> AddComposite<T>(string name, string kind, IMessage? payload, string input, Func<PCollection<T>> expand)
    {
        var outer = _parent;
        var composite = AddTransform(name, kind, payload, input, output: null);
        _parent = composite;
        var output = expand();
        _parent = outer;
        composite.Outputs[MainOutput] = output.Id;
        return output;
    }

    private static ArtifactInformation DescribeArtifact(string name, byte[] content) => new()
    {
        TypeUrn = "beam:artifact:type:file:v1",
        TypePayload = new ArtifactFilePayload { Path = name, Sha256 = Convert.ToHexStringLower(SHA256.HashData(content)) }.ToByteString(),
        RoleUrn = "beam:artifact:role:staging_to:v1",
        RolePayload = new ArtifactStagingToRolePayload { StagedName = name }.ToByteString(),
    };

    private static Value ToValue(object value) => value switch
    {
        string text => Value.ForString(text),
        bool flag => Value.ForBool(flag),
        string[] list => Value.ForList([.. list.Select(Value.ForString)]),
        _ => Value.ForNumber(Convert.ToDouble(value, CultureInfo.InvariantCulture)),
    };

    private string UniqueName(string name)
    {
        var transforms = _proto.Components.Transforms;
        var fullName = _parent is null ? name : $"{_parent.UniqueName}/{name}";
        var isTaken = transforms.Values.Any(other => other.UniqueName == fullName);
        return isTaken ? $"{fullName}#{transforms.Count}" : fullName;
    }

    /// <summary>Adds a windowing strategy to the pipeline, unless it has an equal one, and returns its id.</summary>
    private string StrategyId(WindowingSpec windowing)
    {
        var strategy = windowing.ToStrategy(CoderId(windowing.WindowCodec), EnvironmentId);
        var strategies = _proto.Components.WindowingStrategies;
        foreach (var (knownId, known) in strategies)
        {
            if (known.Equals(strategy))
            {
                return knownId;
            }
        }

        var id = $"windowing{strategies.Count}";
        strategies[id] = strategy;
        return id;
    }
}
