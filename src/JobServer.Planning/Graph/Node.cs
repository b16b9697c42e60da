using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Graph;

internal enum NodeKind
{
    /// <summary>A harness runs it.</summary>
    Sdk,
    Impulse,
    TestStream,
    Group,
    Flatten,
    Reshuffle,

    /// <summary>A whole CombinePerKey, until it is expanded.</summary>
    Combine,
}

/// <summary>The user's transform that one or more nodes stand for.</summary>
/// <param name="TopName">The name of the top-level transform that it is in.</param>
/// <param name="Leaves">The ids of the submitted leaves that it covers.</param>
internal sealed record Origin(TransformOrigin Proto, string TopName, IReadOnlyList<string> Leaves);

internal sealed record Edge(string Tag, Collection Collection);

internal sealed record SideInputEdge(string Tag, Collection Collection, SideInput Spec)
{
    public bool IsMultimap => Spec.AccessPattern?.Urn == Urns.MultimapSideInput;
}

/// <summary>One step of the dataflow, with composites gone.</summary>
internal sealed class Node(NodeKind kind, string id, string name, Origin origin)
{
    public NodeKind Kind { get; } = kind;

    public string Id { get; } = id;

    public string Name { get; } = name;

    public Origin Origin { get; } = origin;

    public FunctionSpec Spec { get; init; } = new();

    public IDictionary<string, Google.Protobuf.ByteString>? Annotations { get; init; }

    /// <summary>Where it runs. On a runner's transform it only tells which SDK made it, and may be null.</summary>
    public SdkEnvironment? Environment { get; set; }

    /// <summary>The main inputs: exactly one, except for sources and Flattens.</summary>
    public List<Edge> Inputs { get; init; } = [];

    public List<SideInputEdge> SideInputs { get; init; } = [];

    public List<Edge> Outputs { get; init; } = [];

    public ParDoPayload? ParDo { get; set; }

    /// <summary>The coders that its payload names, by id.</summary>
    public Dictionary<string, CoderRef> PayloadCoders { get; init; } = [];

    public TestStreamPayload? TestStream { get; set; }

    /// <summary>It needs the same side inputs as the producer of its input, and always runs beside it.</summary>
    public bool FollowsProducer { get; init; }

    /// <summary>It is part of a composite that applies a CombineFn to grouped values.</summary>
    public bool IsInCombineValues { get; set; }

    /// <summary>It hands each group that it reads to a CombineFn.</summary>
    public bool CombinesGroups => IsInCombineValues || Spec.Urn is Urns.MergeAccumulators or Urns.CombineGroupedValues;

    public Collection Input => Inputs[0].Collection;

    public Collection Output => Outputs[0].Collection;

    public IEnumerable<Collection> AllInputs => Inputs.Select(edge => edge.Collection).Concat(SideInputs.Select(side => side.Collection));

    public bool IsStateful => ParDo is { StateSpecs.Count: > 0 } or { TimerFamilySpecs.Count: > 0 } or { RequiresTimeSortedInput: true };

    /// <summary>A splittable DoFn that has yet to be expanded.</summary>
    public bool IsSplittable => Spec.Urn == Urns.ParDo && ParDo is { RestrictionCoderId.Length: > 0 };
}
