using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Tests.Support;

/// <summary>
/// Builds pipeline protos as the SDKs do, for the planner's tests. The ids are predictable, so that a test can edit the result: a
/// transform's id is its name, its output is "name.out", and a coder's id is its description in <see cref="CoderNotation"/>.
/// Methods take and return the ids of PCollections.
/// </summary>
public sealed class PipelineProtoBuilder
{
    public const string PairCoder = "kv(string_utf8,varint)";
    public const string MultimapAccess = "beam:side_input:multimap:v1";

    private const string StateBackedIterables = "beam:coder:state_backed_iterable:v1";

    public PipelineProtoBuilder(string sdk = "java")
    {
        UseSdk(sdk);
        Windows("global", "global_windows", "global_window");
    }

    public Pipeline Pipeline { get; } = new() { Components = new Components() };

    public Components Components => Pipeline.Components;

    /// <summary>The SDK of the transforms that are added next. It is also the id of their environment.</summary>
    public string Sdk { get; private set; } = "";

    public static string Urn(string transform) => $"beam:transform:{transform}:v1";

    public static Trigger AfterCount(int count) => new() { ElementCount = new() { ElementCount_ = count } };

    public void UseSdk(string sdk)
    {
        Sdk = sdk;
        var environment = new Environment
        {
            Urn = "beam:env:docker:v1",
            Payload = new DockerPayload { ContainerImage = sdk }.ToByteString(),
            Capabilities = { CapabilitiesOf(sdk) },
        };
        Components.Environments.TryAdd(sdk, environment);
    }

    /// <summary>Adds a coder and its components, and returns its id. The name "custom" stands for the current SDK's own coder.</summary>
    public string Coder(string description)
    {
        var (name, componentDescriptions) = CoderNotation.Parse(description);
        if (name == "custom")
        {
            name = $"{Sdk}_custom";
        }

        var componentIds = new List<string>();
        foreach (var component in componentDescriptions)
        {
            componentIds.Add(Coder(component));
        }

        var id = CoderNotation.Format(name, componentIds);
        var coder = new Coder { Spec = new FunctionSpec { Urn = CoderNotation.UrnOf(name) }, ComponentCoderIds = { componentIds } };
        Components.Coders.TryAdd(id, coder);
        return id;
    }

    /// <summary>Adds a windowing strategy with Beam's defaults, and returns it for the test to change.</summary>
    public WindowingStrategy Windows(string id, string function = "fixed_windows", string coder = "interval_window", bool merging = false)
    {
        var strategy = new WindowingStrategy
        {
            WindowFn = new FunctionSpec { Urn = $"beam:window_fn:{function}:v1", Payload = ByteString.CopyFromUtf8(id) },
            WindowCoderId = Coder(coder),
            MergeStatus = merging ? MergeStatus.Types.Enum.NeedsMerge : MergeStatus.Types.Enum.NonMerging,
            Trigger = new Trigger { Default = new() },
            AccumulationMode = AccumulationMode.Types.Enum.Discarding,
            OutputTime = OutputTime.Types.Enum.EndOfWindow,
            EnvironmentId = Sdk,
        };
        Components.WindowingStrategies[id] = strategy;
        return strategy;
    }

    /// <summary>Adds a primitive transform as a root. By default, its output has the coder and windows of its first input.</summary>
    public string Primitive(string name, string urn, IMessage? payload, string[] inputs, string? coder = null, string? windows = null)
    {
        var firstInput = inputs.Length > 0 ? Components.Pcollections.GetValueOrDefault(inputs[0]) : null;
        var output = $"{name}.out";
        Components.Pcollections[output] = new PCollection
        {
            UniqueName = output,
            CoderId = coder is null && firstInput is not null ? firstInput.CoderId : Coder(coder ?? "bytes"),
            WindowingStrategyId = windows ?? firstInput?.WindowingStrategyId ?? "global",
            IsBounded = firstInput?.IsBounded ?? IsBounded.Types.Enum.Bounded,
        };

        var transform = new PTransform
        {
            UniqueName = name,
            Spec = SpecOf(urn, payload),
            EnvironmentId = urn is "impulse" or "group_by_key" ? "" : Sdk,
            Inputs = { inputs.Index().ToDictionary(input => $"i{input.Index}", input => input.Item) },
            Outputs = { ["i0"] = output },
        };
        Components.Transforms.Add(name, transform);
        Pipeline.RootTransformIds.Add(name);
        return output;
    }

    /// <summary>Replaces the last <paramref name="subtransformCount"/> roots with a composite that contains them.</summary>
    public string Composite(string name, int subtransformCount, string urn, IMessage? payload, string input, string output)
    {
        var roots = Pipeline.RootTransformIds;
        var composite = new PTransform
        {
            UniqueName = name,
            Spec = SpecOf(urn, payload),
            EnvironmentId = Sdk,
            Inputs = { ["i0"] = input },
            Outputs = { ["i0"] = output },
        };

        var first = roots.Count - subtransformCount;
        while (roots.Count > first)
        {
            composite.Subtransforms.Add(roots[first]);
            roots.RemoveAt(first);
        }

        Components.Transforms.Add(name, composite);
        roots.Add(name);
        return output;
    }

    public string Impulse(string name = "Impulse") => Primitive(name, "impulse", null, []);

    /// <summary>Adds an Impulse named "name/Impulse", and a ParDo after it.</summary>
    public string Create(string name, string coder = PairCoder, string? windows = null) =>
        ParDo(name, Impulse($"{name}/Impulse"), coder, windows: windows);

    /// <param name="sideInputs">They are read as iterables, under the tags "i1", "i2" and so on.</param>
    /// <param name="configure">Changes the payload before it is serialized.</param>
    public string ParDo(
        string name,
        string input,
        string? coder = null,
        string[]? sideInputs = null,
        Action<ParDoPayload>? configure = null,
        string? windows = null)
    {
        sideInputs ??= [];
        var payload = new ParDoPayload { DoFn = new FunctionSpec { Urn = DoFnUrnOf(Sdk), Payload = ByteString.CopyFromUtf8(name) } };
        for (var i = 1; i <= sideInputs.Length; i++)
        {
            payload.SideInputs[$"i{i}"] = new SideInput
            {
                AccessPattern = new FunctionSpec { Urn = "beam:side_input:iterable:v1" },
                WindowMappingFn = new FunctionSpec { Urn = "mapping" },
            };
        }

        configure?.Invoke(payload);
        return Primitive(name, "pardo", payload, [input, .. sideInputs], coder, windows);
    }

    /// <summary>Adds a ParDo with a state named "bag" and an event-time timer named "timer".</summary>
    public string Stateful(string name, string input, Action<ParDoPayload>? configure = null, string[]? sideInputs = null)
    {
        return ParDo(name, input, sideInputs: sideInputs, configure: AddStateAndTimer);

        void AddStateAndTimer(ParDoPayload payload)
        {
            payload.StateSpecs["bag"] = new StateSpec { BagSpec = new() { ElementCoderId = Coder("varint") } };
            payload.TimerFamilySpecs["timer"] = new TimerFamilySpec
            {
                TimeDomain = TimeDomain.Types.Enum.EventTime,
                TimerFamilyCoderId = Coder("timer(bytes,global_window)"),
            };
            configure?.Invoke(payload);
        }
    }

    public string Splittable(string name, string input, string? coder = null, string[]? sideInputs = null)
    {
        var restrictionCoderId = Coder(Sdk == "go" ? "kv(lp(custom),bool)" : "custom");
        return ParDo(name, input, coder, sideInputs, payload => payload.RestrictionCoderId = restrictionCoderId);
    }

    public string GroupByKey(string name, string input, string? coder = null)
    {
        var keyAndValue = Components.Coders[CoderIdOf(input)].ComponentCoderIds;
        return Primitive(name, "group_by_key", null, [input], coder ?? $"kv({keyAndValue[0]},iterable({keyAndValue[1]}))");
    }

    public string Flatten(string name, string[] inputs, string? coder = null) => Primitive(name, "flatten", null, inputs, coder);

    public string Reshuffle(string name, string input, string urn = "reshuffle")
    {
        var keyed = ParDo($"{name}/AddKeys", input, "kv(varint,bytes)");
        var grouped = GroupByKey($"{name}/Group", keyed);
        var output = ParDo($"{name}/Expand", grouped, CoderIdOf(input));
        return Composite(name, subtransformCount: 3, urn, null, input, output);
    }

    public string CombinePerKey(string name, string input, string accumulator = "custom", string[]? sideInputs = null)
    {
        var grouped = GroupByKey($"{name}/GroupByKey", input);
        var output = ParDo($"{name}/Values", grouped, CoderIdOf(input), sideInputs);
        var payload = new CombinePayload { CombineFn = new FunctionSpec { Urn = "sum" }, AccumulatorCoderId = Coder(accumulator) };
        return Composite(name, subtransformCount: 2, "combine_per_key", payload, input, output);
    }

    /// <summary>Adds a TestStream named "Stream".</summary>
    public string TestStream(string payloadCoder, string outputCoder, params TestStreamPayload.Types.Event[] events)
    {
        var payload = new TestStreamPayload { CoderId = Coder(payloadCoder), Endpoint = new(), Events = { events } };
        return Primitive("Stream", "teststream", payload, [], outputCoder);
    }

    public string MarkUnbounded(string collection)
    {
        Components.Pcollections[collection].IsBounded = IsBounded.Types.Enum.Unbounded;
        return collection;
    }

    /// <summary>Plans the pipeline, and asserts all that every plan must satisfy.</summary>
    public Plan PlanAndCheck(PlannerLimits? limits = null)
    {
        var plan = Planner.Plan(Pipeline, limits);
        PlanChecker.Check(plan);
        SdkRequirementChecker.Check(plan);
        return plan;
    }

    /// <summary>Asserts that the pipeline is refused, and returns its problems.</summary>
    public IReadOnlyList<string> PlanExpectingRefusal(PlannerLimits? limits = null) =>
        Assert.Throws<PipelineRefusedException>(() => Planner.Plan(Pipeline, limits)).Problems;

    private static FunctionSpec SpecOf(string urn, IMessage? payload) =>
        new() { Urn = Urn(urn), Payload = payload?.ToByteString() ?? ByteString.Empty };

    private static string[] CapabilitiesOf(string sdk) => sdk switch
    {
        "typescript" => ["beam:protocol:sibling_workers:v1"],
        "go" => ["beam:version:sdk_base:go:apache/beam_go_sdk:2.76.0", StateBackedIterables],
        _ => [$"beam:version:sdk_base:apache/beam_{sdk}_sdk:2.76.0", StateBackedIterables],
    };

    private static string DoFnUrnOf(string sdk) => sdk switch
    {
        "go" => "beam:go:transform:dofn:v1",
        "java" => "beam:dofn:javasdk:0.1",
        "typescript" => "beam:dofn:serialized_js_dofn_info:v1",
        _ => "beam:dofn:pickled_python_info:v1",
    };

    private string CoderIdOf(string collection) => Components.Pcollections[collection].CoderId;
}
