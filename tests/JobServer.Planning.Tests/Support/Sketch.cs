using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Tests.Support;

/// <summary>
/// Builds graphs as the SDKs do. A transform's id is its name, and its output is "name.out". A coder's id
/// describes it, as in <c>kv(string_utf8,custom)</c>, where "custom" is one that only the current SDK knows.
/// </summary>
public sealed class Sketch
{
    public const string Pairs = "kv(string_utf8,varint)";

    public Sketch(string sdk = "java")
    {
        Use(sdk);
        Windows("global", "global_windows", "global_window");
    }

    public Pipeline Pipeline { get; } = new() { Components = new Components() };

    public Components Parts => Pipeline.Components;

    /// <summary>The SDK of the transforms added next, and the id of their environment.</summary>
    public string Sdk { get; private set; } = "";

    public static string Urn(string transform) => $"beam:transform:{transform}:v1";

    public static Trigger AfterCount(int count) => new() { ElementCount = new() { ElementCount_ = count } };

    public Sketch Use(string sdk)
    {
        Sdk = sdk;
        Parts.Environments.TryAdd(sdk, new Environment
        {
            Urn = "beam:env:docker:v1",
            Payload = new DockerPayload { ContainerImage = sdk }.ToByteString(),
            Capabilities =
            {
                sdk switch
                {
                    "typescript" => new[] { "beam:protocol:sibling_workers:v1" },
                    "go" => ["beam:version:sdk_base:go:apache/beam_go_sdk:2.76.0", "beam:coder:state_backed_iterable:v1"],
                    _ => [$"beam:version:sdk_base:apache/beam_{sdk}_sdk:2.76.0", "beam:coder:state_backed_iterable:v1"],
                },
            },
        });
        return this;
    }

    public string Coder(string description)
    {
        var open = description.IndexOf('(', StringComparison.Ordinal);
        var name = open < 0 ? description : description[..open];
        var parts = new List<string>();
        for (int i = open + 1, start = i, depth = 0; open >= 0 && i < description.Length; i++)
        {
            if (depth == 0 && description[i] is ',' or ')')
            {
                parts.Add(Coder(description[start..i]));
                start = i + 1;
            }

            depth += description[i] switch { '(' => 1, ')' => -1, _ => 0 };
        }

        name = name == "custom" ? $"{Sdk}_custom" : name;
        var urn = name switch
        {
            "lp" => "beam:coder:length_prefix:v1",
            "go_custom" => "beam:go:coder:custom:v1",
            "cogbklist" => "beam:go:coder:cogbklist:v1",
            _ => $"beam:coder:{name}:v1",
        };
        var id = parts.Count == 0 ? name : $"{name}({string.Join(',', parts)})";
        Parts.Coders.TryAdd(id, new Coder { Spec = new FunctionSpec { Urn = urn }, ComponentCoderIds = { parts } });
        return id;
    }

    public WindowingStrategy Windows(string id, string function = "fixed_windows", string coder = "interval_window", bool merging = false) =>
        Parts.WindowingStrategies[id] = new WindowingStrategy
        {
            WindowFn = new FunctionSpec { Urn = $"beam:window_fn:{function}:v1", Payload = ByteString.CopyFromUtf8(id) },
            WindowCoderId = Coder(coder),
            MergeStatus = merging ? MergeStatus.Types.Enum.NeedsMerge : MergeStatus.Types.Enum.NonMerging,
            Trigger = new Trigger { Default = new() },
            AccumulationMode = AccumulationMode.Types.Enum.Discarding,
            OutputTime = OutputTime.Types.Enum.EndOfWindow,
            EnvironmentId = Sdk,
        };

    /// <returns>Its output, which is like its first input unless told otherwise.</returns>
    public string Add(string name, string urn, IMessage? payload, string[] inputs, string? coder = null, string? windows = null)
    {
        var like = inputs.Length > 0 ? Parts.Pcollections.GetValueOrDefault(inputs[0]) : null;
        var transform = new PTransform
        {
            UniqueName = name,
            Spec = new FunctionSpec { Urn = Urn(urn), Payload = payload?.ToByteString() ?? ByteString.Empty },
            EnvironmentId = urn is "impulse" or "group_by_key" ? "" : Sdk,
            Inputs = { inputs.Index().ToDictionary(input => $"i{input.Index}", input => input.Item) },
            Outputs = { ["i0"] = $"{name}.out" },
        };
        Parts.Pcollections[$"{name}.out"] = new PCollection
        {
            UniqueName = $"{name}.out",
            CoderId = coder is null && like is not null ? like.CoderId : Coder(coder ?? "bytes"),
            WindowingStrategyId = windows ?? like?.WindowingStrategyId ?? "global",
            IsBounded = like?.IsBounded ?? IsBounded.Types.Enum.Bounded,
        };
        Parts.Transforms.Add(name, transform);
        Pipeline.RootTransformIds.Add(name);
        return $"{name}.out";
    }

    public string Impulse(string name = "Impulse") => Add(name, "impulse", null, []);

    public string Create(string name, string coder = Pairs, string? windows = null) =>
        ParDo(name, Impulse($"{name}/Impulse"), coder, windows: windows);

    public string ParDo(string name, string input, string? coder = null, string[]? sides = null, Action<ParDoPayload>? with = null, string? windows = null)
    {
        var payload = new ParDoPayload
        {
            DoFn = new FunctionSpec
            {
                Urn = Sdk switch
                {
                    "go" => "beam:go:transform:dofn:v1",
                    "java" => "beam:dofn:javasdk:0.1",
                    "typescript" => "beam:dofn:serialized_js_dofn_info:v1",
                    _ => "beam:dofn:pickled_python_info:v1",
                },
                Payload = ByteString.CopyFromUtf8(name),
            },
        };
        for (var i = 1; i <= sides?.Length; i++)
        {
            payload.SideInputs[$"i{i}"] = new SideInput
            {
                AccessPattern = new FunctionSpec { Urn = "beam:side_input:iterable:v1" },
                WindowMappingFn = new FunctionSpec { Urn = "mapping" },
            };
        }

        with?.Invoke(payload);
        return Add(name, "pardo", payload, [input, .. sides ?? []], coder, windows);
    }

    public string Stateful(string name, string input, Action<ParDoPayload>? with = null, string[]? sides = null) => ParDo(name, input, sides: sides, with: payload =>
    {
        payload.StateSpecs["bag"] = new StateSpec { BagSpec = new() { ElementCoderId = Coder("varint") } };
        payload.TimerFamilySpecs["timer"] = new TimerFamilySpec { TimeDomain = TimeDomain.Types.Enum.EventTime, TimerFamilyCoderId = Coder("timer(bytes,global_window)") };
        with?.Invoke(payload);
    });

    public string Splittable(string name, string input, string? coder = null, string[]? sides = null) =>
        ParDo(name, input, coder, sides, payload => payload.RestrictionCoderId = Coder(Sdk == "go" ? "kv(lp(custom),bool)" : "custom"));

    public string Group(string name, string input, string? coder = null)
    {
        var pair = Parts.Coders[Parts.Pcollections[input].CoderId].ComponentCoderIds;
        return Add(name, "group_by_key", null, [input], coder ?? $"kv({pair[0]},iterable({pair[1]}))");
    }

    public string Flatten(string name, string[] inputs, string? coder = null) => Add(name, "flatten", null, inputs, coder);

    public string Reshuffle(string name, string input, string urn = "reshuffle")
    {
        var output = ParDo($"{name}/Expand", Group($"{name}/Group", ParDo($"{name}/AddKeys", input, "kv(varint,bytes)")), Parts.Pcollections[input].CoderId);
        return Wrap(name, 3, urn, null, input, output);
    }

    public string Combine(string name, string input, string accumulator = "custom", string[]? sides = null)
    {
        var output = ParDo($"{name}/Values", Group($"{name}/GroupByKey", input), Parts.Pcollections[input].CoderId, sides);
        var payload = new CombinePayload { CombineFn = new FunctionSpec { Urn = "sum" }, AccumulatorCoderId = Coder(accumulator) };
        return Wrap(name, 2, "combine_per_key", payload, input, output);
    }

    /// <summary>Makes a composite of the last few roots.</summary>
    public string Wrap(string name, int count, string urn, IMessage? payload, string input, string output)
    {
        var roots = Pipeline.RootTransformIds;
        Parts.Transforms.Add(name, new PTransform
        {
            UniqueName = name,
            Spec = new FunctionSpec { Urn = Urn(urn), Payload = payload?.ToByteString() ?? ByteString.Empty },
            EnvironmentId = Sdk,
            Subtransforms = { Enumerable.Range(roots.Count - count, count).Select(index => roots[index]) },
            Inputs = { ["i0"] = input },
            Outputs = { ["i0"] = output },
        });
        for (var i = 0; i < count; i++)
        {
            roots.RemoveAt(roots.Count - 1);
        }

        roots.Add(name);
        return output;
    }

    public string Unbounded(string collection)
    {
        Parts.Pcollections[collection].IsBounded = IsBounded.Types.Enum.Unbounded;
        return collection;
    }

    /// <summary>Plans the graph, and checks all that every plan must meet.</summary>
    public Plan Plan(PlannerLimits? limits = null)
    {
        var plan = Planner.Plan(Pipeline, limits);
        PlanChecker.Check(plan);
        ProgramChecker.CheckSdkDemands(plan);
        return plan;
    }

    public IReadOnlyList<string> Problems(PlannerLimits? limits = null) => Assert.Throws<PipelineRefusedException>(() => Planner.Plan(Pipeline, limits)).Problems;
}
