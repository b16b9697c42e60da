using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Tests;

public class RefusalTests
{
    /// <summary>Each breaks a graph of Impulse → Pairs → Use, and is keyed by how its one problem starts.</summary>
    private static readonly Dictionary<string, Action<Sketch>> Faults = new()
    {
        ["The pipeline requires 'beam:requirement:time_travel:v1'"] = graph => graph.Pipeline.Requirements.Add("beam:requirement:time_travel:v1"),
        ["The pipeline lists the root transform 'gone'"] = graph => graph.Pipeline.RootTransformIds.Add("gone"),
        ["Transform 'Use': its subtransform 'gone' is not"] = graph => Use(graph).Subtransforms.Add("gone"),
        ["Transform 'Use': it contains itself"] = graph => Use(graph).Subtransforms.Add("Use"),
        ["Transform 'Use': its collection 'gone' is not"] = graph => Use(graph).Inputs["i0"] = "gone",
        ["Transform 'Use': its coder 'gone' is not"] = graph => Output(graph).CoderId = "gone",
        ["Transform 'Use': its windowing strategy 'gone' is not"] = graph => Output(graph).WindowingStrategyId = "gone",
        ["Transform 'Use': its environment 'gone' is not"] = graph => Use(graph).EnvironmentId = "gone",
        ["Transform 'Use': no transform produces its input 'Pairs.out'"] = graph => graph.Pipeline.RootTransformIds.Remove("Pairs"),
        ["Transform 'Loop': it is in a cycle"] = graph => graph.ParDo("Back", graph.Flatten("Loop", ["Pairs.out", "Back.out"])),
        ["Transform 'Use': its output 'Pairs/Impulse.out' is also produced by 'Pairs/Impulse'"] = graph => Use(graph).Outputs["i1"] = "Pairs/Impulse.out",
        ["Transform 'Use': it has 2 main inputs"] = graph => Use(graph).Inputs["i1"] = "Pairs.out",
        ["Transform 'Use': its payload is not a valid ParDoPayload"] = graph => Use(graph).Spec.Payload = ByteString.CopyFrom(0xFF),
        ["Transform 'Use': it is a primitive Read"] = graph => Use(graph).Spec.Urn = Sketch.Urn("read"),
        ["Transform 'Use': it has outputs, but neither"] = graph => Use(graph).Spec = null,
        ["Transform 'Use': 'magic' is not a transform that this runner implements"] = graph => (Use(graph).Spec.Urn, Use(graph).EnvironmentId) = ("magic", ""),
        ["Transform 'Use': its coder 'iterable(bool)' has a cycle"] = graph =>
            graph.Parts.Coders[Output(graph).CoderId = graph.Coder("iterable(bool)")].ComponentCoderIds[0] = "iterable(bool)",
        ["Transform 'Use': its coder 'kv(bool)' is malformed"] = graph => Output(graph).CoderId = graph.Coder("kv(bool)"),
        ["Transform 'Use': its accumulation mode is RETRACTING"] = graph => Windows(graph).AccumulationMode = AccumulationMode.Types.Enum.Retracting,
        ["Transform 'Use': its allowed lateness is negative"] = graph => Windows(graph).AllowedLateness = -1,
        ["Transform 'Use': its trigger waits for 0 elements"] = graph => Windows(graph).Trigger = Sketch.AfterCount(0),
        ["Transform 'Use': its trigger has a part that is missing"] = graph => Windows(graph).Trigger = new() { OrFinally = new() { Main = Sketch.AfterCount(1) } },
        ["Transform 'Use': its trigger has an AfterAll with no subtriggers"] = graph => Windows(graph).Trigger = new() { AfterAll = new() },
        ["Transform 'Use': its trigger aligns to a period"] = graph =>
            Windows(graph).Trigger = new() { AfterProcessingTime = new() { TimestampTransforms = { new TimestampTransform { AlignTo = new() } } } },
        ["Transform 'Use': its trigger is nested more than 32 deep"] = graph =>
            Windows(graph).Trigger = Enumerable.Range(0, 100_000).Aggregate(Sketch.AfterCount(1), (inner, _) => new() { Repeat = new() { Subtrigger = inner } }),
        ["Transform 'Pairs': its environment 'java' is of the type 'beam:env:embedded_python:v1', which this runner cannot start. Set environment_type to LOOPBACK"] =
            graph => graph.Parts.Environments["java"].Urn = "beam:env:embedded_python:v1",
        ["Transform 'Pairs': its environment 'java' names no container image"] = graph => graph.Parts.Environments["java"].Payload = ByteString.Empty,
        ["Transform 'Pairs': its environment 'java' has a payload that is not valid"] = graph => graph.Parts.Environments["java"].Payload = ByteString.CopyFrom(0xFF),
        ["Transform 'Pairs': its environment 'java' offers no alternative"] = graph => graph.Parts.Environments["java"] = AnyOf(new Environment { Urn = "magic" }),
        ["Transform 'Bad': grouping needs an input with a KV coder"] = graph => graph.Group("Bad", "Pairs/Impulse.out", Sketch.Pairs),
        ["Transform 'Bad': state, timers and time-sorted input need"] = graph => graph.Stateful("Bad", "Pairs/Impulse.out"),
        ["Transform 'Bad': a splittable DoFn cannot have state"] = graph => graph.Stateful("Bad", "Use.out", payload => payload.RestrictionCoderId = "varint"),
        ["Transform 'Bad': its timer 'timer' is in neither"] = graph => graph.Stateful("Bad", "Use.out", payload => payload.TimerFamilySpecs["timer"].TimeDomain = 0),
        ["Transform 'Bad': its state 'odd' is of a kind"] = graph => graph.Stateful("Bad", "Use.out", payload => payload.StateSpecs["odd"] = new()),
        ["Transform 'Bad': its side input 'i7' is not among"] = graph => graph.ParDo("Bad", "Use.out", with: payload => payload.SideInputs["i7"] = new()),
        ["Transform 'Bad': its side input 'i1' is read by key"] = graph =>
            graph.ParDo("Bad", "Use.out", sides: ["Pairs/Impulse.out"], with: payload => payload.SideInputs["i1"].AccessPattern.Urn = "beam:side_input:multimap:v1"),
        ["Transform 'Bad': state and timers cannot be used in merging windows"] = graph =>
        {
            Windows(graph).MergeStatus = MergeStatus.Types.Enum.NeedsMerge;
            graph.Stateful("Bad", "Use.out");
        },
    };

    private readonly Sketch _graph = new();

    public RefusalTests() => _graph.ParDo("Use", _graph.Create("Pairs"));

    public static TheoryData<string> Expected => [.. Faults.Keys];

    [Theory]
    [MemberData(nameof(Expected))]
    public void A_fault_is_one_problem_that_names_its_transform(string expected)
    {
        Faults[expected](_graph);

        Assert.StartsWith(expected, Assert.Single(_graph.Problems()), StringComparison.Ordinal);
    }

    [Fact]
    public void Problems_of_every_kind_are_reported_together()
    {
        string[] kinds = ["requires", "RETRACTING", "grouping needs", "in a cycle", "embedded_python"];
        var chosen = kinds.Select(kind => Faults.Keys.Single(key => key.Contains(kind, StringComparison.Ordinal))).ToList();
        chosen.ForEach(key => Faults[key](_graph));

        var refusal = Assert.Throws<PipelineRefusedException>(() => Planner.Plan(_graph.Pipeline));
        Assert.Equal(kinds.Length, refusal.Problems.Count);
        Assert.All(chosen, start => Assert.Contains($"\n- {start}", refusal.Message, StringComparison.Ordinal));
    }

    [Fact]
    public void Every_requirement_of_the_model_and_one_usable_alternative_are_accepted()
    {
        string[] requirements = ["stateful", "splittable_dofn", "finalization", "stable_input", "time_sorted_input", "on_window_expiration"];
        _graph.Pipeline.Requirements.Add(requirements.Select(name => $"beam:requirement:pardo:{name}:v1"));
        _graph.Parts.Environments["java"] = AnyOf(new Environment { Urn = "magic" }, _graph.Parts.Environments["java"]);
        _graph.Parts.Environments["unused"] = new Environment { Urn = "magic" };
        _graph.ParDo("Sum", _graph.Group("Group", "Use.out"));

        Assert.Contains("state_backed", Planner.Plan(_graph.Pipeline).Stages[1].BundleDescriptor.Reads(), StringComparison.Ordinal);
    }

    [Fact]
    public void Deep_composites_are_refused_until_the_limit_is_raised()
    {
        for (var i = 0; i < 50_000; i++)
        {
            _graph.Wrap($"Level{i}", 1, "composite", null, "Pairs.out", "Use.out");
        }

        Assert.Contains("--max-transform-depth", Assert.Single(_graph.Problems()), StringComparison.Ordinal);
        Assert.Equal(["Pairs", "Use"], _graph.Plan(new PlannerLimits { MaxTransformDepth = int.MaxValue }).Stages.Single().Steps());
    }

    [Fact]
    public void Deep_coders_are_refused_until_the_limit_is_raised_and_the_plan_can_still_be_parsed()
    {
        Output(_graph).CoderId = Nest(200, "iterable", 1);
        _graph.ParDo("Next", _graph.Add("Shuffle", "reshuffle", null, ["Use.out"]));

        Assert.Contains("--max-coder-depth", Assert.Single(_graph.Problems()), StringComparison.Ordinal);
        var plan = _graph.Plan(new PlannerLimits { MaxCoderDepth = 201 });
        Assert.Equal(plan, Plan.Parser.ParseFrom(plan.ToByteArray()));
    }

    [Theory]
    [InlineData(50_000, "iterable", 1, "nested more than 500 deep")]
    [InlineData(60, "kv", 2, "more than 2000 components")]
    public void No_limit_lets_a_coder_overflow_the_stack_or_blow_up(int depth, string kind, int parts, string expected)
    {
        Output(_graph).CoderId = Nest(depth, kind, parts);

        Assert.Contains(expected, Assert.Single(_graph.Problems(new PlannerLimits { MaxCoderDepth = int.MaxValue })), StringComparison.Ordinal);
    }

    private static PTransform Use(Sketch graph) => graph.Parts.Transforms["Use"];

    private static PCollection Output(Sketch graph) => graph.Parts.Pcollections["Use.out"];

    private static WindowingStrategy Windows(Sketch graph) => graph.Windows(Output(graph).WindowingStrategyId = "windows");

    private static Environment AnyOf(params Environment[] alternatives) =>
        new() { Urn = "beam:env:anyof:v1", Payload = new AnyOfEnvironmentPayload { Environments = { alternatives } }.ToByteString() };

    private string Nest(int depth, string kind, int parts) => Enumerable.Range(0, depth).Aggregate("varint", (inner, i) =>
    {
        _graph.Parts.Coders[$"c{i}"] = new Coder { Spec = new() { Urn = $"beam:coder:{kind}:v1" }, ComponentCoderIds = { Enumerable.Repeat(inner, parts) } };
        return $"c{i}";
    });
}
