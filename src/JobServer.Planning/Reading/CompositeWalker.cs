using JobServer.Planning.Expansion;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Reading;

/// <summary>
/// The first phase of <see cref="Planner"/>: walks the tree of transforms depth first, and makes a node of each leaf. A Reshuffle or a
/// liftable CombinePerKey is a composite that the runner replaces with its own implementation, so it becomes one node, and its leaves none.
/// </summary>
/// <remarks>The walk keeps its own stack, because composites may nest deeper than a thread's stack allows.</remarks>
internal sealed class CompositeWalker(PipelineGraph graph, bool expandReshuffles)
{
    private const int MaxTopLevelNameLength = 40;

    /// <summary>
    /// Python wraps the pipeline in one root transform, whose generated name means nothing to the user.
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/pipeline.py
    /// </summary>
    private const string PythonRootPrefix = "ref_AppliedPTransform_";

    private readonly NodeReader _reader = new(graph);
    private readonly List<PTransformNode> _nodes = [];
    private readonly HashSet<string> _visitedIds = [];

    /// <summary>The composites that the walk is inside, with the innermost on top.</summary>
    private readonly Stack<OpenComposite> _ancestors = [];
    private readonly HashSet<string> _ancestorIds = [];

    /// <summary>The outermost ancestor that the runner replaces, if there is one.</summary>
    private OpenComposite? _replacedAncestor;

    private bool IsInCombineValues => _ancestors.TryPeek(out var parent) && parent.IsInCombineValues;

    private bool IsInGroupIntoBatches => _ancestors.TryPeek(out var parent) && parent.IsInGroupIntoBatches;

    private bool IsInPythonWrite => _ancestors.TryPeek(out var parent) && parent.IsInPythonWrite;

    public List<PTransformNode> Read(IEnumerable<string> rootIds)
    {
        foreach (var rootId in rootIds)
        {
            if (!graph.Transforms.TryGetValue(rootId, out var root))
            {
                graph.Problems.AddForPipeline($"lists the root transform {Names.Quote(rootId)}, which it does not define.");
                continue;
            }

            var isPythonRoot = root.UniqueName.StartsWith(PythonRootPrefix, StringComparison.Ordinal);
            Visit(rootId, root, topLevelName: isPythonRoot ? "" : root.UniqueName);
            while (_ancestors.TryPeek(out var composite))
            {
                if (composite.UnvisitedChildIds.TryDequeue(out var childId))
                {
                    VisitChild(composite, childId);
                }
                else
                {
                    LeaveComposite();
                }
            }
        }

        return _nodes;
    }

    private static string NameOf(string id, PTransform transform) => transform.UniqueName == "" ? id : transform.UniqueName;

    private static string FirstSegmentOf(string name) => name.Split('/', 2)[0];

    private static string? PythonClassOf(PTransform composite) => composite.Annotations.GetValueOrDefault("python_type")?.ToStringUtf8();

    private static NodeOrigin CreateOrigin(string id, string name, string topLevelName, IReadOnlyList<string> leafIds)
    {
        var proto = new TransformOrigin { TransformId = id, UniqueName = name };
        var shortName = Names.Shorten(topLevelName == "" ? name : topLevelName, MaxTopLevelNameLength);
        return new NodeOrigin(proto, shortName, leafIds);
    }

    /// <summary>
    /// Whether a composite applies a CombineFn to grouped values. A Python combine that has side inputs has no URN of its own, and can
    /// be recognized only by the annotation that names its class.
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/transforms/core.py
    /// </summary>
    private static bool IsCombineValues(PTransform composite)
    {
        if (composite.Spec?.Urn == Urns.CombineGroupedValues)
        {
            return true;
        }

        var pythonClass = PythonClassOf(composite);
        return pythonClass is "apache_beam.transforms.core.CombineValues" or "apache_beam.transforms.combiners.LiftedCombinePerKey";
    }

    private void VisitChild(OpenComposite parent, string childId)
    {
        if (!graph.Transforms.TryGetValue(childId, out var child))
        {
            graph.Problems.Add(parent.Name, $"its subtransform {Names.Quote(childId)} is not in the pipeline.");
            return;
        }

        if (_ancestorIds.Contains(childId))
        {
            graph.Problems.Add(NameOf(childId, child), "it contains itself.");
            return;
        }

        // The walk goes on below the limit, so that the transforms there do not seem to be missing as well.
        if (_ancestors.Count == graph.Limits.MaxTransformDepth)
        {
            graph.Problems.Add(
                parent.Name,
                $"its subtransforms are nested more than {_ancestors.Count} deep. The server's --max-transform-depth sets that limit.");
        }

        var topLevelName = parent.TopLevelName == "" ? FirstSegmentOf(child.UniqueName) : parent.TopLevelName;
        Visit(childId, child, topLevelName);
    }

    /// <param name="topLevelName">Empty if the transform is not yet inside one that the user named.</param>
    private void Visit(string id, PTransform transform, string topLevelName)
    {
        if (!_visitedIds.Add(id))
        {
            return;
        }

        if (_replacedAncestor is null && transform.Spec?.Urn == Urns.ExecutableStage)
        {
            UnpackExecutableStage(id, transform);
        }
        else if (transform.Subtransforms.Count > 0)
        {
            EnterComposite(id, transform, topLevelName);
        }
        else if (_replacedAncestor is not null)
        {
            _replacedAncestor.ReplacedLeafIds.Add(id);
        }
        else
        {
            AddNode(id, transform, CreateOrigin(id, NameOf(id, transform), topLevelName, [id]));
        }
    }

    private void EnterComposite(string id, PTransform transform, string topLevelName)
    {
        var composite = new OpenComposite(id, transform, topLevelName)
        {
            IsInCombineValues = IsInCombineValues || IsCombineValues(transform),
            IsInGroupIntoBatches = IsInGroupIntoBatches || transform.Spec?.Urn is Urns.GroupIntoBatches or Urns.GroupIntoShardedBatches,
            IsInPythonWrite = IsInPythonWrite || PythonClassOf(transform) == "apache_beam.io.iobase.WriteImpl",
        };
        _ancestors.Push(composite);
        _ancestorIds.Add(id);

        if (_replacedAncestor is null && IsReplacedByRunner(composite))
        {
            _replacedAncestor = composite;
        }
    }

    private void LeaveComposite()
    {
        var composite = _ancestors.Pop();
        _ancestorIds.Remove(composite.Id);

        if (composite == _replacedAncestor)
        {
            _replacedAncestor = null;
            var origin = CreateOrigin(composite.Id, composite.Name, composite.TopLevelName, composite.ReplacedLeafIds);
            AddNode(composite.Id, composite.Transform, origin);
        }
    }

    private bool IsReplacedByRunner(OpenComposite composite)
    {
        if (composite.Transform is not { Inputs.Count: 1, Outputs.Count: 1 })
        {
            return false;
        }

        return composite.Transform.Spec?.Urn switch
        {
            Urns.Reshuffle => !expandReshuffles,
            Urns.RedistributeByKey or Urns.RedistributeArbitrarily => true,
            Urns.CombinePerKey => CanLiftCombiner(composite.Transform, composite.Name),
            _ => false,
        };
    }

    private bool CanLiftCombiner(PTransform combine, string name)
    {
        var inputId = combine.Inputs.Values.First();
        if (!IsGroupByKeyThenCombineValues(combine, inputId))
        {
            return false;
        }

        if (combine.Spec.Payload.IsEmpty || graph.FindEnvironment(combine.EnvironmentId) is null)
        {
            return false;
        }

        var payload = graph.Problems.ParsePayload(CombinePayload.Parser, combine.Spec.Payload, name);
        if (payload?.CombineFn is { } combineFn && JavaCombineFns.MayNeedContext(combineFn))
        {
            return false;
        }

        var input = graph.GetCollection(inputId, name);
        return input.Coder.IsKv && input.Windowing.AllowsCombinerLifting;
    }

    /// <summary>
    /// Whether a CombinePerKey has its usual two subtransforms. In batch, Python lifts combiners itself, and keeps the composite's URN.
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/portability/fn_api_runner/translations.py
    /// </summary>
    private bool IsGroupByKeyThenCombineValues(PTransform combine, string inputId)
    {
        if (combine.Subtransforms.Count != 2)
        {
            return false;
        }

        var groupsInput = false;
        foreach (var childId in combine.Subtransforms)
        {
            // A second input is a side input, which the transforms of a lifted combiner cannot have.
            if (!graph.Transforms.TryGetValue(childId, out var child) || child.Inputs.Count != 1)
            {
                return false;
            }

            groupsInput |= child.Spec?.Urn == Urns.GroupByKey && child.Inputs.Values.First() == inputId;
        }

        return groupsInput;
    }

    /// <summary>
    /// Takes apart an executable stage that the client fused, as Python does with the experiment pre_optimize=all. Its transforms are
    /// fused again by this runner's rules.
    /// </summary>
    private void UnpackExecutableStage(string stageId, PTransform stage)
    {
        var stageName = NameOf(stageId, stage);
        var payload = graph.Problems.ParsePayload(ExecutableStagePayload.Parser, stage.Spec.Payload, stageName);
        if (payload is null)
        {
            return;
        }

        var components = payload.Components ?? new Components();
        graph.Declare(components);
        var stageEnvironment = payload.Environment is null ? null : graph.GetOrAddEnvironment(payload.Environment);

        foreach (var fusedId in payload.Transforms.Distinct())
        {
            if (!components.Transforms.TryGetValue(fusedId, out var fused))
            {
                graph.Problems.Add(stageName, $"its fused transform {Names.Quote(fusedId)} is not in its payload.");
                continue;
            }

            var name = NameOf(fusedId, fused);
            var origin = CreateOrigin(stageId, name, FirstSegmentOf(name), [stageId]);
            var id = graph.Ids.Create(Names.Child(stageId, fusedId));
            AddNode(id, fused, origin, stageEnvironment);
        }
    }

    /// <param name="fallbackEnvironment">
    /// A client-fused stage's own copy of its environment. The pipeline's copy is preferred, because only its artifacts are staged.
    /// </param>
    private void AddNode(string id, PTransform transform, NodeOrigin origin, SdkEnvironment? fallbackEnvironment = null)
    {
        var environment = graph.FindEnvironment(transform.EnvironmentId) ?? fallbackEnvironment;
        var node = _reader.Read(id, transform, origin, environment);
        if (node is not null)
        {
            node.IsInCombineValues = IsInCombineValues;
            node.IsInGroupIntoBatches = IsInGroupIntoBatches;
            node.IsInPythonWrite = IsInPythonWrite;
            _nodes.Add(node);
        }
    }

    /// <summary>A composite that the walk has entered and not yet left.</summary>
    private sealed class OpenComposite(string id, PTransform transform, string topLevelName)
    {
        public string Id { get; } = id;

        public string Name { get; } = NameOf(id, transform);

        public PTransform Transform { get; } = transform;

        public string TopLevelName { get; } = topLevelName;

        /// <summary>Whether this composite or one of its ancestors applies a CombineFn to grouped values.</summary>
        public bool IsInCombineValues { get; init; }

        /// <summary>Whether this composite or one of its ancestors is a GroupIntoBatches.</summary>
        public bool IsInGroupIntoBatches { get; init; }

        /// <summary>Whether this composite or one of its ancestors is the expansion of Python's Write.</summary>
        public bool IsInPythonWrite { get; init; }

        public Queue<string> UnvisitedChildIds { get; } = new(transform.Subtransforms);

        /// <summary>If the runner replaces this composite, the leaves that have been found in it.</summary>
        public List<string> ReplacedLeafIds { get; } = [];
    }
}
