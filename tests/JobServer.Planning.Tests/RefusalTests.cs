using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Tests;

/// <summary>The pipelines that the planner refuses, and what it says. Each test starts from Pairs/Impulse → Pairs → Use.</summary>
public class RefusalTests
{
    private static readonly ByteString InvalidPayload = ByteString.CopyFrom(0xFF);

    /// <summary>Ways to break the pipeline. Each key is how the one resulting problem starts.</summary>
    private static readonly Dictionary<string, Action<PipelineProtoBuilder>> Faults = new()
    {
        // References and structure.
        ["The pipeline requires 'beam:requirement:time_travel:v1'"] =
            builder => builder.Pipeline.Requirements.Add("beam:requirement:time_travel:v1"),
        ["The pipeline lists the root transform 'gone'"] =
            builder => builder.Pipeline.RootTransformIds.Add("gone"),
        ["Transform 'Use': its subtransform 'gone' is not"] =
            builder => UseTransform(builder).Subtransforms.Add("gone"),
        ["Transform 'Use': it contains itself"] =
            builder => UseTransform(builder).Subtransforms.Add("Use"),
        ["Transform 'Use': its collection 'gone' is not"] =
            builder => UseTransform(builder).Inputs["i0"] = "gone",
        ["Transform 'Use': its coder 'gone' is not"] =
            builder => UseOutput(builder).CoderId = "gone",
        ["Transform 'Use': its windowing strategy 'gone' is not"] =
            builder => UseOutput(builder).WindowingStrategyId = "gone",
        ["Transform 'Use': its environment 'gone' is not"] =
            builder => UseTransform(builder).EnvironmentId = "gone",
        ["Transform 'Use': no transform produces its input 'Pairs.out'"] =
            builder => builder.Pipeline.RootTransformIds.Remove("Pairs"),
        ["Transform 'Loop': it is in a cycle"] =
            builder => builder.ParDo("Back", builder.Flatten("Loop", ["Pairs.out", "Back.out"])),
        ["Transform 'Use': its output 'Pairs/Impulse.out' is also produced by 'Pairs/Impulse'"] =
            builder => UseTransform(builder).Outputs["i1"] = "Pairs/Impulse.out",

        // Transforms that cannot run.
        ["Transform 'Use': it has 2 main inputs"] =
            builder => UseTransform(builder).Inputs["i1"] = "Pairs.out",
        ["Transform 'Use': its payload is not a valid ParDoPayload"] =
            builder => UseTransform(builder).Spec.Payload = InvalidPayload,
        ["Transform 'Use': it is a primitive Read"] =
            builder => UseTransform(builder).Spec.Urn = PipelineProtoBuilder.Urn("read"),
        ["Transform 'Use': it has outputs, but neither"] =
            builder => UseTransform(builder).Spec = null,
        ["Transform 'Use': 'magic' is not a transform that this runner implements"] = MakeUnknownRunnerTransform,

        // Coders.
        ["Transform 'Use': its coder 'iterable(bool)' has a cycle"] = MakeCoderContainItself,
        ["Transform 'Use': its coder 'kv(bool)' is malformed"] =
            builder => UseOutput(builder).CoderId = builder.Coder("kv(bool)"),

        // Windowing strategies.
        ["Transform 'Use': its accumulation mode is RETRACTING"] =
            builder => WindowUseOutput(builder).AccumulationMode = AccumulationMode.Types.Enum.Retracting,
        ["Transform 'Use': its allowed lateness is negative"] =
            builder => WindowUseOutput(builder).AllowedLateness = -1,
        ["Transform 'Use': its trigger waits for 0 elements"] =
            builder => WindowUseOutput(builder).Trigger = PipelineProtoBuilder.AfterCount(0),
        ["Transform 'Use': its trigger has a part that is missing"] =
            builder => WindowUseOutput(builder).Trigger = new() { OrFinally = new() { Main = PipelineProtoBuilder.AfterCount(1) } },
        ["Transform 'Use': its trigger has an AfterAll with no subtriggers"] =
            builder => WindowUseOutput(builder).Trigger = new() { AfterAll = new() },
        ["Transform 'Use': its trigger aligns to a period"] =
            builder => WindowUseOutput(builder).Trigger = AlignedToZeroPeriod(),
        ["Transform 'Use': its trigger is nested more than 32 deep"] =
            builder => WindowUseOutput(builder).Trigger = NestedRepeats(100_000),

        // Environments.
        ["Transform 'Pairs': its environment 'java' is of the type 'beam:env:embedded_python:v1', which this runner cannot start. " +
            "Set environment_type to LOOPBACK"] =
            builder => builder.Components.Environments["java"].Urn = "beam:env:embedded_python:v1",
        ["Transform 'Pairs': its environment 'java' names no container image"] =
            builder => builder.Components.Environments["java"].Payload = ByteString.Empty,
        ["Transform 'Pairs': its environment 'java' has a payload that is not valid"] =
            builder => builder.Components.Environments["java"].Payload = InvalidPayload,
        ["Transform 'Pairs': its environment 'java' offers no alternative"] =
            builder => builder.Components.Environments["java"] = AnyOf(new Environment { Urn = "magic" }),

        // Keys, state, timers and side inputs.
        ["Transform 'Bad': grouping needs an input with a KV coder"] =
            builder => builder.GroupByKey("Bad", "Pairs/Impulse.out", PipelineProtoBuilder.PairCoder),
        ["Transform 'Bad': state, timers and time-sorted input need"] =
            builder => builder.Stateful("Bad", "Pairs/Impulse.out"),
        ["Transform 'Bad': a splittable DoFn cannot have state"] =
            builder => builder.Stateful("Bad", "Use.out", payload => payload.RestrictionCoderId = "varint"),
        ["Transform 'Bad': its timer 'timer' is in neither"] =
            builder => builder.Stateful("Bad", "Use.out", payload => payload.TimerFamilySpecs["timer"].TimeDomain = 0),
        ["Transform 'Bad': its state 'odd' is of a kind"] =
            builder => builder.Stateful("Bad", "Use.out", payload => payload.StateSpecs["odd"] = new()),
        ["Transform 'Bad': its side input 'i7' is not among"] =
            builder => builder.ParDo("Bad", "Use.out", configure: payload => payload.SideInputs["i7"] = new()),
        ["Transform 'Bad': its side input 'i1' is read by key"] = ReadUnkeyedSideInputByKey,
        ["Transform 'Bad': state and timers cannot be used in merging windows"] = UseStateInMergingWindows,
    };

    private readonly PipelineProtoBuilder _builder = new();

    public RefusalTests() => _builder.ParDo("Use", _builder.Create("Pairs"));

    public static TheoryData<string> ExpectedProblems => [.. Faults.Keys];

    [Theory]
    [MemberData(nameof(ExpectedProblems))]
    public void A_fault_is_one_problem_that_names_its_transform(string expected)
    {
        Faults[expected](_builder);

        var problem = Assert.Single(_builder.PlanExpectingRefusal());

        Assert.StartsWith(expected, problem, StringComparison.Ordinal);
    }

    [Fact]
    public void Problems_of_every_kind_are_reported_together()
    {
        string[] kinds = ["requires", "RETRACTING", "grouping needs", "in a cycle", "embedded_python"];
        var expectedProblems = kinds.Select(kind => Faults.Keys.Single(key => key.Contains(kind, StringComparison.Ordinal))).ToList();
        foreach (var expected in expectedProblems)
        {
            Faults[expected](_builder);
        }

        var refusal = Assert.Throws<PipelineRefusedException>(() => Planner.Plan(_builder.Pipeline));

        Assert.Equal(kinds.Length, refusal.Problems.Count);
        Assert.All(expectedProblems, expected => Assert.Contains($"\n- {expected}", refusal.Message, StringComparison.Ordinal));
    }

    [Fact]
    public void Every_requirement_of_the_model_and_one_usable_alternative_are_accepted()
    {
        string[] requirements =
            ["stateful", "splittable_dofn", "finalization", "stable_input", "time_sorted_input", "on_window_expiration"];
        _builder.Pipeline.Requirements.Add(requirements.Select(name => $"beam:requirement:pardo:{name}:v1"));
        var environments = _builder.Components.Environments;
        environments["java"] = AnyOf(new Environment { Urn = "magic" }, environments["java"]);
        environments["unused"] = new Environment { Urn = "magic" };
        _builder.ParDo("Sum", _builder.GroupByKey("Group", "Use.out"));

        var plan = Planner.Plan(_builder.Pipeline);

        // Only the usable alternative declares that capability.
        Assert.Contains("state_backed", plan.Stages[1].BundleDescriptor.SourceCoder(), StringComparison.Ordinal);
    }

    [Fact]
    public void Deep_composites_are_refused_until_the_limit_is_raised()
    {
        for (var i = 0; i < 50_000; i++)
        {
            _builder.Composite($"Level{i}", subtransformCount: 1, "composite", null, "Pairs.out", "Use.out");
        }

        var problem = Assert.Single(_builder.PlanExpectingRefusal());
        var plan = _builder.PlanAndCheck(new PlannerLimits { MaxTransformDepth = int.MaxValue });

        Assert.Contains("--max-transform-depth", problem, StringComparison.Ordinal);
        Assert.Equal(["Pairs", "Use"], plan.Stages.Single().TransformNames());
    }

    [Fact]
    public void Deep_coders_are_refused_until_the_limit_is_raised_and_the_plan_can_still_be_parsed()
    {
        UseOutput(_builder).CoderId = AddNestedCoder(depth: 200, "iterable", componentCount: 1);
        _builder.ParDo("Next", _builder.Primitive("Shuffle", "reshuffle", null, ["Use.out"]));

        var problem = Assert.Single(_builder.PlanExpectingRefusal());
        var plan = _builder.PlanAndCheck(new PlannerLimits { MaxCoderDepth = 201 });

        Assert.Contains("--max-coder-depth", problem, StringComparison.Ordinal);
        Assert.Equal(plan, Plan.Parser.ParseFrom(plan.ToByteArray()));
    }

    [Theory]
    [InlineData(50_000, "iterable", 1, "nested more than 500 deep")]
    [InlineData(60, "kv", 2, "more than 2000 components")]
    public void No_limit_lets_a_coder_overflow_the_stack_or_blow_up(int depth, string kind, int componentCount, string expected)
    {
        UseOutput(_builder).CoderId = AddNestedCoder(depth, kind, componentCount);

        var problem = Assert.Single(_builder.PlanExpectingRefusal(new PlannerLimits { MaxCoderDepth = int.MaxValue }));

        Assert.Contains(expected, problem, StringComparison.Ordinal);
    }

    private static PTransform UseTransform(PipelineProtoBuilder builder) => builder.Components.Transforms["Use"];

    private static PCollection UseOutput(PipelineProtoBuilder builder) => builder.Components.Pcollections["Use.out"];

    /// <summary>Gives the output of "Use" a windowing strategy of its own, and returns that.</summary>
    private static WindowingStrategy WindowUseOutput(PipelineProtoBuilder builder)
    {
        UseOutput(builder).WindowingStrategyId = "windows";
        return builder.Windows("windows");
    }

    private static void MakeUnknownRunnerTransform(PipelineProtoBuilder builder)
    {
        UseTransform(builder).Spec.Urn = "magic";
        UseTransform(builder).EnvironmentId = "";
    }

    private static void MakeCoderContainItself(PipelineProtoBuilder builder)
    {
        var id = builder.Coder("iterable(bool)");
        builder.Components.Coders[id].ComponentCoderIds[0] = id;
        UseOutput(builder).CoderId = id;
    }

    private static void ReadUnkeyedSideInputByKey(PipelineProtoBuilder builder) => builder.ParDo(
        "Bad",
        "Use.out",
        sideInputs: ["Pairs/Impulse.out"],
        configure: payload => payload.SideInputs["i1"].AccessPattern.Urn = PipelineProtoBuilder.MultimapAccess);

    private static void UseStateInMergingWindows(PipelineProtoBuilder builder)
    {
        WindowUseOutput(builder).MergeStatus = MergeStatus.Types.Enum.NeedsMerge;
        builder.Stateful("Bad", "Use.out");
    }

    private static Trigger AlignedToZeroPeriod() =>
        new() { AfterProcessingTime = new() { TimestampTransforms = { new TimestampTransform { AlignTo = new() } } } };

    private static Trigger NestedRepeats(int depth)
    {
        var trigger = PipelineProtoBuilder.AfterCount(1);
        for (var i = 0; i < depth; i++)
        {
            trigger = new Trigger { Repeat = new() { Subtrigger = trigger } };
        }

        return trigger;
    }

    private static Environment AnyOf(params Environment[] alternatives) => new()
    {
        Urn = "beam:env:anyof:v1",
        Payload = new AnyOfEnvironmentPayload { Environments = { alternatives } }.ToByteString(),
    };

    /// <summary>Adds a coder at each level of which all the components are the level below. Returns the id of the outermost.</summary>
    private string AddNestedCoder(int depth, string kind, int componentCount)
    {
        var innerId = "varint";
        for (var level = 0; level < depth; level++)
        {
            var id = $"c{level}";
            _builder.Components.Coders[id] = new Coder
            {
                Spec = new FunctionSpec { Urn = $"beam:coder:{kind}:v1" },
                ComponentCoderIds = { Enumerable.Repeat(innerId, componentCount) },
            };
            innerId = id;
        }

        return innerId;
    }
}
