using JobServer.Planning.Graph;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>An executable stage while transforms are being fused into it. The last phase writes it out as a stage of the plan.</summary>
internal sealed class StageDraft(StageKind kind, PTransformNode firstNode, PCollectionNode root, ResolvedCoder sourceCoder)
    : CollectionProducer
{
    public StageKind Kind { get; set; } = kind;

    /// <summary>The transform that started the stage. Its name is the stage's key in checkpoints.</summary>
    public PTransformNode FirstNode { get; set; } = firstNode;

    /// <summary>
    /// The PCollection that the runner gives to the stage's transforms. In a GroupByKey's stage that is the grouped output, while
    /// <see cref="Input"/> is the ungrouped input.
    /// </summary>
    public PCollectionNode Root { get; } = root;

    /// <summary>How the runner encodes the root's values for the descriptor's source.</summary>
    public ResolvedCoder SourceCoder { get; set; } = sourceCoder;

    /// <summary>What the stage's input channel carries. The stage of an Impulse or a TestStream has none.</summary>
    public ProducedCollection? Input { get; set; }

    /// <summary>Null until an SDK transform is fused into the stage.</summary>
    public SdkEnvironment? Environment { get; set; }

    /// <summary>
    /// Whether the runner produces the root in another encoding than the root's coder says. Other stages can then get it only by way of
    /// a harness, which decodes it at the source and encodes it again at a sink.
    /// </summary>
    public bool RootNeedsRecoding { get; init; }

    /// <summary>Whether some stage or union gets the root from this stage through a channel.</summary>
    public bool RootHasOutsideReaders { get; set; }

    /// <summary>The stage that took over this one's GroupByKey, if any. It gives the root to the outside readers.</summary>
    public StageDraft? DetachedGrouping { get; set; }

    public bool RequiresStableInput { get; set; }

    /// <summary>Whether the root is made stable although no DoFn requires that. <see cref="ImpliedStability"/> decides.</summary>
    public bool ImpliesStableInput { get; set; }

    /// <summary>The SDK transforms, with producers before consumers.</summary>
    public List<PTransformNode> Nodes { get; } = [];

    /// <summary>The transforms of this stage that have the root as a main input.</summary>
    public IEnumerable<PTransformNode> RootConsumers => Nodes.Where(node => node.MainInputs.Contains(Root));

    public Dictionary<PCollectionNode, ProducedCollection> SideInputs { get; } = [];

    public override ChannelKind DistributionOf(PCollectionNode collection)
    {
        // A stage that passes on its own input stands for a materialized union, and keeps what a Reshuffle before it asked for.
        if (Kind == StageKind.Elements && collection == Root && Input is { } input)
        {
            return input.Distribution;
        }

        return ChannelKind.Plain;
    }

    /// <summary>A stage runs in one environment, which must be able to decode what the runner sends.</summary>
    public bool CanRunIn(SdkEnvironment environment)
    {
        if (Environment is not null)
        {
            return Environment == environment;
        }

        return !RootNeedsRecoding || environment.CanUseCoder(SourceCoder, Root.CoderEnvironment);
    }

    /// <summary>The environment of the harness that the stage needs, or null if the runner can do all of its work.</summary>
    /// <param name="writesOutput">Whether the stage writes to any channel.</param>
    public SdkEnvironment? HarnessEnvironment(bool writesOutput)
    {
        if (Environment is not null)
        {
            return Environment;
        }

        return RootNeedsRecoding && writesOutput ? Root.CoderEnvironment : null;
    }
}
