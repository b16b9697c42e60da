using Google.Protobuf;
using JobServer.Planning.Expansion;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Graph;

/// <summary>
/// A transform of the planner's graph, which has no nesting. It is a primitive, a composite that the runner implements itself, or a
/// transform that the planner adds.
/// </summary>
internal sealed class PTransformNode(NodeKind kind, string id, string name, NodeOrigin origin)
{
    public NodeKind Kind { get; } = kind;

    public string Id { get; } = id;

    public string Name { get; } = name;

    public NodeOrigin Origin { get; } = origin;

    public FunctionSpec Spec { get; init; } = new();

    public IDictionary<string, ByteString>? Annotations { get; init; }

    /// <summary>Where it runs. On a transform that the runner implements, this only tells which SDK made it, and may be null.</summary>
    public SdkEnvironment? Environment { get; set; }

    /// <summary>The main inputs. There is exactly one, except in an Impulse, a TestStream or a Flatten.</summary>
    public List<TaggedPCollection> Inputs { get; init; } = [];

    public List<SideInputReference> SideInputs { get; init; } = [];

    public List<TaggedPCollection> Outputs { get; init; } = [];

    /// <summary>The parsed payload of a ParDo, or of a part of a splittable DoFn.</summary>
    public ParDoPayload? ParDo { get; set; }

    /// <summary>The parsed payload of a TestStream.</summary>
    public TestStreamPayload? TestStream { get; set; }

    /// <summary>The coders that its payload names, by id: those of accumulators, restrictions and state.</summary>
    public Dictionary<string, ResolvedCoder> PayloadCoders { get; init; } = [];

    /// <summary>Whether it has the same side inputs as the producer of its input, and so never needs a fusion break.</summary>
    public bool AlwaysFusesWithProducer { get; init; }

    /// <summary>Whether it is inside a composite that applies a CombineFn to grouped values.</summary>
    public bool IsInCombineValues { get; set; }

    /// <summary>Set on a GroupByKey that emits groups of accumulators in a stream.</summary>
    public StreamingCombine? Combine { get; set; }

    /// <summary>Whether it is inside a GroupIntoBatches.</summary>
    public bool IsInGroupIntoBatches { get; set; }

    /// <summary>Whether it is inside Python's Write, which WriteToText and the other file-based sinks use.</summary>
    public bool IsInPythonWrite { get; set; }

    /// <summary>Whether it hands each group that it reads to a CombineFn.</summary>
    public bool CombinesGroups => IsInCombineValues || Spec.Urn is Urns.MergeAccumulators or Urns.CombineGroupedValues;

    /// <summary>The first main input, which for most transforms is the only one.</summary>
    public PCollectionNode Input => Inputs[0].Collection;

    /// <summary>The first output.</summary>
    public PCollectionNode Output => Outputs[0].Collection;

    public IEnumerable<PCollectionNode> MainInputs => Inputs.Select(input => input.Collection);

    public IEnumerable<PCollectionNode> MainAndSideInputs => MainInputs.Concat(SideInputs.Select(sideInput => sideInput.Collection));

    /// <summary>Time-sorted input counts too, because the runner sorts it in per-key state.</summary>
    public bool IsStateful => ParDo is { StateSpecs.Count: > 0 } or { TimerFamilySpecs.Count: > 0 } or { RequiresTimeSortedInput: true };

    public bool IsUnexpandedSplittableDoFn => Spec.Urn == Urns.ParDo && ParDo is { RestrictionCoderId.Length: > 0 };
}
