using JobServer.Protocol.Pipelines;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Graph;

/// <summary>Looks up a pipeline's components by id. Each is checked once, when a transform first needs it.</summary>
internal sealed class PipelineGraph
{
    private readonly Dictionary<string, Coder> _declaredCoders = [];
    private readonly Dictionary<string, PCollection> _declaredCollections = [];
    private readonly Dictionary<string, WindowingStrategy> _declaredStrategies = [];
    private readonly Dictionary<string, Collection> _collections = [];
    private readonly Dictionary<string, Windowing> _strategies = [];
    private readonly Dictionary<string, SdkEnvironment> _environmentsById = [];
    private readonly Dictionary<Environment, SdkEnvironment> _environments = [];
    private readonly HashSet<SdkEnvironment> _refusedEnvironments = [];
    private Windowing? _global;

    public PipelineGraph(Components components, PlannerLimits limits)
    {
        Transforms = components.Transforms;
        Limits = limits;
        Coders = new CoderTable(_declaredCoders, Ids, limits, Problems);
        Ids.Reserve(components.Transforms.Keys);
        Ids.Reserve(components.Environments.Keys);
        Declare(components);
        foreach (var (id, environment) in components.Environments.Sorted())
        {
            _environmentsById[id] = Intern(environment, id);
        }
    }

    public IDictionary<string, PTransform> Transforms { get; }

    public PlannerLimits Limits { get; }

    public bool ExpandsReshuffles { get; init; }

    public Problems Problems { get; } = new();

    public IdSource Ids { get; } = new();

    public CoderTable Coders { get; }

    public bool Unbounded { get; set; }

    public SdkEnvironment? AnyEnvironment => _environments.Values.FirstOrDefault(environment => environment.Fault is null);

    public Windowing GlobalWindowing => _global ??= new Windowing(
        Ids.Fresh("runner-global-windows"),
        new WindowingStrategy
        {
            WindowFn = new FunctionSpec { Urn = Urns.GlobalWindows },
            MergeStatus = MergeStatus.Types.Enum.NonMerging,
            AccumulationMode = AccumulationMode.Types.Enum.Discarding,
            OutputTime = OutputTime.Types.Enum.EndOfWindow,
            ClosingBehavior = ClosingBehavior.Types.Enum.EmitIfNonempty,
            OnTimeBehavior = OnTimeBehavior.Types.Enum.FireIfNonempty,
        },
        Coders.Make(Urns.Coders.GlobalWindow),
        null);

    /// <summary>Adds the components of a stage that the client fused. Those of the pipeline win.</summary>
    public void Declare(Components components)
    {
        Merge(components.Coders, _declaredCoders);
        Merge(components.Pcollections, _declaredCollections);
        Merge(components.WindowingStrategies, _declaredStrategies);
    }

    /// <summary>Equal environments are one, so that their transforms fuse and share harnesses.</summary>
    public SdkEnvironment Intern(Environment environment, string? id = null)
    {
        if (!_environments.TryGetValue(environment, out var known))
        {
            _environments[environment] = known = new SdkEnvironment(id ?? Ids.Fresh("fused-environment"), environment);
        }

        return known;
    }

    public SdkEnvironment? FindEnvironment(string id) => _environmentsById.GetValueOrDefault(id);

    /// <summary>Notes that a transform needs a harness of this environment.</summary>
    public void Require(SdkEnvironment environment, string transformName)
    {
        if (environment.Fault is { } fault && _refusedEnvironments.Add(environment))
        {
            Problems.Add(transformName, $"its environment {Problems.Quote(environment.Id)} {fault}");
        }
    }

    public Collection GetCollection(string id, string transformName)
    {
        if (!_declaredCollections.TryGetValue(id, out var declared))
        {
            Problems.Add(transformName, $"its collection {Problems.Quote(id)} is not in the pipeline.");
        }

        if (!_collections.TryGetValue(id, out var collection))
        {
            _collections[id] = collection = declared is null
                ? new Collection(id, id, CoderRef.Broken, GlobalWindowing, false)
                : new Collection(
                    id,
                    declared.UniqueName == "" ? id : declared.UniqueName,
                    Coders.Get(declared.CoderId, transformName),
                    GetWindowing(declared.WindowingStrategyId, transformName),
                    declared.IsBounded == IsBounded.Types.Enum.Unbounded);
            Unbounded |= collection.Unbounded;
        }

        return collection;
    }

    public bool IsDeclared(Collection collection) => _declaredCollections.ContainsKey(collection.Id);

    /// <summary>A collection of the runner's own, in the windows of <paramref name="like"/>.</summary>
    public Collection NewCollection(string name, CoderRef coder, Collection like, SdkEnvironment? owner) =>
        new(Ids.Fresh($"{name}.out"), $"{name}.out", coder, like.Windowing, like.Unbounded) { Owner = owner };

    private void Merge<T>(IDictionary<string, T> from, Dictionary<string, T> into)
    {
        Ids.Reserve(from.Keys);
        foreach (var (id, component) in from)
        {
            into.TryAdd(id, component);
        }
    }

    private Windowing GetWindowing(string id, string transformName)
    {
        if (_strategies.TryGetValue(id, out var known))
        {
            return known;
        }

        if (!_declaredStrategies.TryGetValue(id, out var strategy))
        {
            Problems.Add(transformName, $"its windowing strategy {Problems.Quote(id)} is not in the pipeline.");
            return _strategies[id] = GlobalWindowing;
        }

        var coder = Coders.Get(strategy.WindowCoderId, transformName);
        var faults = Faults(strategy).ToList();
        faults.ForEach(fault => Problems.Add(transformName, fault));
        return _strategies[id] = faults.Count > 0 || coder == CoderRef.Broken
            ? GlobalWindowing
            : new Windowing(id, strategy, Coders.WireWindow(coder), FindEnvironment(strategy.EnvironmentId));
    }

    private static IEnumerable<string> Faults(WindowingStrategy strategy)
    {
        if (strategy.WindowFn is null)
        {
            yield return "its windowing strategy has no window function.";
        }

        if (strategy.AccumulationMode == AccumulationMode.Types.Enum.Retracting)
        {
            yield return "its accumulation mode is RETRACTING, which is not supported. Use DISCARDING or ACCUMULATING.";
        }

        if (!Enum.IsDefined(strategy.AccumulationMode) || !Enum.IsDefined(strategy.MergeStatus) || !Enum.IsDefined(strategy.OutputTime)
            || !Enum.IsDefined(strategy.ClosingBehavior) || !Enum.IsDefined(strategy.OnTimeBehavior))
        {
            yield return "its windowing strategy has a setting that this runner does not know. Its SDK may be newer than the server.";
        }

        if (strategy.AllowedLateness < 0)
        {
            yield return $"its allowed lateness is negative ({strategy.AllowedLateness} ms).";
        }

        if (strategy.Trigger is not null && Triggers.Fault(strategy.Trigger) is { } fault)
        {
            yield return $"its trigger {fault}.";
        }
    }
}
