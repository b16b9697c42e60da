using JobServer.Planning.Graph;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Reading;

/// <summary>Walks the tree of transforms down to those that become nodes: leaves, and the composites that the runner does better itself.</summary>
internal sealed class CompositeWalker(PipelineGraph graph)
{
    private const int MaxTopName = 40;

    private readonly NodeReader _reader = new(graph);
    private readonly List<Node> _nodes = [];
    private readonly HashSet<string> _seen = [];
    private readonly HashSet<string> _path = [];
    private readonly Stack<Frame> _stack = [];

    // The outermost composite on the path that the runner may replace, and the leaves found in it so far.
    private Frame? _replaced;
    private List<string> _leaves = [];

    private bool InCombineValues => _stack.TryPeek(out var parent) && parent.CombinesValues;

    public List<Node> Read(IEnumerable<string> rootIds)
    {
        foreach (var rootId in rootIds)
        {
            if (!graph.Transforms.TryGetValue(rootId, out var root))
            {
                graph.Problems.AddForPipeline($"lists the root transform {Problems.Quote(rootId)}, which it does not define.");
                continue;
            }

            // Python wraps the pipeline in one root, whose name means nothing to the user.
            Enter(rootId, root, root.UniqueName.StartsWith("ref_AppliedPTransform_", StringComparison.Ordinal) ? "" : root.UniqueName);
            while (_stack.TryPeek(out var frame))
            {
                Step(frame);
            }
        }

        return _nodes;
    }

    private static string NameOf(string id, PTransform transform) => transform.UniqueName == "" ? id : transform.UniqueName;

    private static string FirstPart(string name) => name.Split('/', 2)[0];

    private static Origin OriginOf(string id, string name, string topName, IReadOnlyList<string> leaves) =>
        new(new TransformOrigin { TransformId = id, UniqueName = name }, Text.Shorten(topName == "" ? name : topName, MaxTopName), leaves);

    /// <summary>A Python combine that has side inputs has no URN of its own, and is known only by its class.</summary>
    private static bool CombinesValues(PTransform composite) =>
        composite.Spec?.Urn == Urns.CombineGroupedValues
        || composite.Annotations.GetValueOrDefault("python_type")?.ToStringUtf8()
            is "apache_beam.transforms.core.CombineValues" or "apache_beam.transforms.combiners.LiftedCombinePerKey";

    private void Step(Frame frame)
    {
        var name = NameOf(frame.Id, frame.Transform);
        if (frame.Next == frame.Transform.Subtransforms.Count)
        {
            _path.Remove(_stack.Pop().Id);
            if (frame == _replaced)
            {
                _replaced = null;
                Add(frame.Id, frame.Transform, OriginOf(frame.Id, name, frame.TopName, _leaves));
            }

            return;
        }

        var childId = frame.Transform.Subtransforms[frame.Next++];
        if (!graph.Transforms.TryGetValue(childId, out var child))
        {
            graph.Problems.Add(name, $"its subtransform {Problems.Quote(childId)} is not in the pipeline.");
        }
        else if (_path.Contains(childId))
        {
            graph.Problems.Add(NameOf(childId, child), "it contains itself.");
        }
        else
        {
            if (_stack.Count == graph.Limits.MaxTransformDepth)
            {
                graph.Problems.Add(name, $"its subtransforms are nested more than {_stack.Count} deep. The server's --max-transform-depth sets that limit.");
            }

            Enter(childId, child, frame.TopName == "" ? FirstPart(child.UniqueName) : frame.TopName);
        }
    }

    private void Enter(string id, PTransform transform, string topName)
    {
        if (!_seen.Add(id))
        {
            return;
        }

        if (_replaced is null && transform.Spec?.Urn == Urns.ExecutableStage)
        {
            Unpack(id, transform);
        }
        else if (transform.Subtransforms.Count > 0)
        {
            var frame = new Frame(id, transform, topName) { CombinesValues = InCombineValues || CombinesValues(transform) };
            _stack.Push(frame);
            _path.Add(id);
            if (_replaced is null && IsReplaced(id, transform))
            {
                (_replaced, _leaves) = (frame, []);
            }
        }
        else if (_replaced is not null)
        {
            _leaves.Add(id);
        }
        else
        {
            Add(id, transform, OriginOf(id, NameOf(id, transform), topName, [id]));
        }
    }

    private bool IsReplaced(string id, PTransform composite) => composite is { Inputs.Count: 1, Outputs.Count: 1 } && composite.Spec?.Urn switch
    {
        Urns.Reshuffle => !graph.ExpandsReshuffles,
        Urns.RedistributeByKey or Urns.RedistributeArbitrarily => true,
        Urns.CombinePerKey => CanLift(id, composite),
        _ => false,
    };

    private bool CanLift(string id, PTransform combine)
    {
        var inputId = combine.Inputs.Values.First();
        var children = combine.Subtransforms.Select(child => graph.Transforms.TryGetValue(child, out var found) ? found : new PTransform()).ToList();

        // If the SDK has lifted it, the input goes to a precombine. A second input is a side input, which the lifted steps cannot have.
        if (children.Count != 2
            || children.Any(child => child.Inputs.Count != 1)
            || !children.Any(child => child.Spec?.Urn == Urns.GroupByKey && child.Inputs.Values.First() == inputId)
            || combine.Spec.Payload.IsEmpty
            || graph.FindEnvironment(combine.EnvironmentId) is null)
        {
            return false;
        }

        var input = graph.GetCollection(inputId, NameOf(id, combine));
        return input.Coder.IsKv && input.Windowing.AllowsLifting;
    }

    /// <summary>Takes apart a stage that the client fused. The runner fuses its transforms again, by its own rules.</summary>
    private void Unpack(string id, PTransform stage)
    {
        var name = NameOf(id, stage);
        if (graph.Problems.Parse(ExecutableStagePayload.Parser, stage.Spec.Payload, name) is not { } payload)
        {
            return;
        }

        var components = payload.Components ?? new Components();
        graph.Declare(components);
        var own = payload.Environment is null ? null : graph.Intern(payload.Environment);
        foreach (var innerId in payload.Transforms.Distinct())
        {
            if (!components.Transforms.TryGetValue(innerId, out var inner))
            {
                graph.Problems.Add(name, $"its fused transform {Problems.Quote(innerId)} is not in its payload.");
                continue;
            }

            // The pipeline's copy of an environment is the one whose artifacts get staged.
            var environment = graph.FindEnvironment(inner.EnvironmentId) ?? own;
            var innerName = NameOf(innerId, inner);
            var origin = OriginOf(id, innerName, FirstPart(innerName), [id]);
            Add(graph.Ids.Fresh(Text.Under(id, innerId)), inner, origin, environment);
        }
    }

    private void Add(string id, PTransform transform, Origin origin, SdkEnvironment? environment = null)
    {
        if (_reader.Read(id, transform, origin, environment ?? graph.FindEnvironment(transform.EnvironmentId)) is { } node)
        {
            node.IsInCombineValues = InCombineValues;
            _nodes.Add(node);
        }
    }

    private sealed class Frame(string id, PTransform transform, string topName)
    {
        public string Id { get; } = id;

        public PTransform Transform { get; } = transform;

        public string TopName { get; } = topName;

        public bool CombinesValues { get; init; }

        public int Next { get; set; }
    }
}
