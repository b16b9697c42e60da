using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Graph;

/// <summary>
/// The state that all phases of planning share: a pipeline's components by id, the ids that are taken, and the problems found so far.
/// A component is checked once, when a transform first needs it, so a fault in one that nothing uses does not refuse the pipeline.
/// </summary>
internal sealed class PipelineGraph
{
    private readonly Dictionary<string, Coder> _declaredCoders = [];
    private readonly Dictionary<string, PCollection> _declaredCollections = [];
    private readonly Dictionary<string, WindowingStrategy> _declaredStrategies = [];
    private readonly Dictionary<string, PCollectionNode> _collections = [];
    private readonly Dictionary<string, ResolvedWindowing> _windowings = [];
    private readonly Dictionary<string, SdkEnvironment> _environmentsById = [];
    private readonly Dictionary<Environment, SdkEnvironment> _environmentsByProto = [];
    private readonly HashSet<SdkEnvironment> _refusedEnvironments = [];
    private ResolvedWindowing? _globalWindowing;

    public PipelineGraph(Components components, PlannerLimits limits)
    {
        Transforms = components.Transforms;
        Limits = limits;
        Coders = new CoderTable(_declaredCoders, Ids, limits, Problems);

        Ids.Reserve(components.Transforms.Keys);
        Ids.Reserve(components.Environments.Keys);
        Declare(components);
        foreach (var (id, environment) in components.Environments.SortedByKey())
        {
            _environmentsById[id] = GetOrAddEnvironment(environment, id);
        }
    }

    public IDictionary<string, PTransform> Transforms { get; }

    public PlannerLimits Limits { get; }

    public ProblemCollector Problems { get; } = new();

    public UniqueIds Ids { get; } = new();

    public CoderTable Coders { get; }

    /// <summary>Whether the pipeline has an unbounded PCollection or a TestStream. It is final once all transforms are read.</summary>
    public bool IsUnbounded { get; set; }

    public SdkEnvironment? FirstUsableEnvironment => _environmentsByProto.Values.FirstOrDefault(environment => environment.Fault is null);

    /// <summary>The windowing of the runner's own requests to a harness. It also stands in for a strategy that was refused.</summary>
    public ResolvedWindowing GlobalWindowing => _globalWindowing ??= CreateGlobalWindowing();

    /// <summary>
    /// Makes components known: first the pipeline's, and then those inside each executable stage that the client fused. Where an id is
    /// declared twice, the first declaration counts.
    /// </summary>
    public void Declare(Components components)
    {
        AddMissing(components.Coders, _declaredCoders);
        AddMissing(components.Pcollections, _declaredCollections);
        AddMissing(components.WindowingStrategies, _declaredStrategies);
    }

    /// <summary>Equal environments give the same object, so that their transforms fuse and share harnesses.</summary>
    /// <param name="id">Null for the environment of an executable stage that the client fused, which has no id.</param>
    public SdkEnvironment GetOrAddEnvironment(Environment proto, string? id = null)
    {
        if (!_environmentsByProto.TryGetValue(proto, out var environment))
        {
            environment = new SdkEnvironment(id ?? Ids.Create("fused-environment"), proto);
            _environmentsByProto[proto] = environment;
        }

        return environment;
    }

    public SdkEnvironment? FindEnvironment(string id) => _environmentsById.GetValueOrDefault(id);

    /// <summary>Records a problem if no harness can be started in the environment. Only the first transform to need it is named.</summary>
    public void RequireHarness(SdkEnvironment environment, string transformName)
    {
        if (environment.Fault is null)
        {
            return;
        }

        if (_refusedEnvironments.Add(environment))
        {
            Problems.Add(transformName, $"its environment {Names.Quote(environment.Id)} {environment.Fault}");
        }
    }

    /// <summary>Looks up a PCollection. One that is missing is a problem, and gets a placeholder so that reading can go on.</summary>
    public PCollectionNode GetCollection(string id, string transformName)
    {
        if (!_declaredCollections.ContainsKey(id))
        {
            Problems.Add(transformName, $"its collection {Names.Quote(id)} is not in the pipeline.");
        }

        if (!_collections.TryGetValue(id, out var collection))
        {
            collection = ResolveCollection(id, transformName);
            _collections[id] = collection;
            IsUnbounded |= collection.IsUnbounded;
        }

        return collection;
    }

    public bool IsDeclared(PCollectionNode collection) => _declaredCollections.ContainsKey(collection.Id);

    /// <summary>Makes the output of a transform that the planner adds.</summary>
    /// <param name="windowedLike">The PCollection whose windowing strategy and boundedness it has.</param>
    public PCollectionNode NewCollection(
        string producerName,
        ResolvedCoder coder,
        PCollectionNode windowedLike,
        SdkEnvironment? environment)
    {
        var name = $"{producerName}.out";
        return new PCollectionNode(Ids.Create(name), name, coder, windowedLike.Windowing, windowedLike.IsUnbounded)
        {
            CoderEnvironment = environment,
        };
    }

    private void AddMissing<T>(IDictionary<string, T> components, Dictionary<string, T> declared)
    {
        Ids.Reserve(components.Keys);
        foreach (var (id, component) in components)
        {
            declared.TryAdd(id, component);
        }
    }

    private PCollectionNode ResolveCollection(string id, string transformName)
    {
        if (!_declaredCollections.TryGetValue(id, out var declared))
        {
            return new PCollectionNode(id, id, ResolvedCoder.Invalid, GlobalWindowing, isUnbounded: false);
        }

        var name = declared.UniqueName == "" ? id : declared.UniqueName;
        var coder = Coders.Get(declared.CoderId, transformName);
        var windowing = GetWindowing(declared.WindowingStrategyId, transformName);
        return new PCollectionNode(id, name, coder, windowing, declared.IsBounded == IsBounded.Types.Enum.Unbounded);
    }

    private ResolvedWindowing GetWindowing(string id, string transformName)
    {
        if (!_windowings.TryGetValue(id, out var windowing))
        {
            windowing = ResolveWindowing(id, transformName);
            _windowings[id] = windowing;
        }

        return windowing;
    }

    private ResolvedWindowing ResolveWindowing(string id, string transformName)
    {
        if (!_declaredStrategies.TryGetValue(id, out var strategy))
        {
            Problems.Add(transformName, $"its windowing strategy {Names.Quote(id)} is not in the pipeline.");
            return GlobalWindowing;
        }

        var windowCoder = Coders.Get(strategy.WindowCoderId, transformName);
        var faults = WindowingChecks.FindFaults(strategy);
        foreach (var fault in faults)
        {
            Problems.Add(transformName, fault);
        }

        if (faults.Count > 0 || windowCoder == ResolvedCoder.Invalid)
        {
            return GlobalWindowing;
        }

        return new ResolvedWindowing(id, strategy, Coders.WireWindowCoderOf(windowCoder), FindEnvironment(strategy.EnvironmentId));
    }

    private ResolvedWindowing CreateGlobalWindowing()
    {
        var id = Ids.Create("runner-global-windows");
        var strategy = new WindowingStrategy
        {
            WindowFn = new FunctionSpec { Urn = Urns.GlobalWindows },
            MergeStatus = MergeStatus.Types.Enum.NonMerging,
            AccumulationMode = AccumulationMode.Types.Enum.Discarding,
            OutputTime = OutputTime.Types.Enum.EndOfWindow,
            ClosingBehavior = ClosingBehavior.Types.Enum.EmitIfNonempty,
            OnTimeBehavior = OnTimeBehavior.Types.Enum.FireIfNonempty,
        };
        return new ResolvedWindowing(id, strategy, Coders.Standard(Urns.Coders.GlobalWindow), environment: null);
    }
}
