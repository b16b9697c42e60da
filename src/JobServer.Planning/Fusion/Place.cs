using JobServer.Planning.Graph;
using JobServer.Protocol;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>Where a collection comes from: a stage, or the wiring that a Flatten or Reshuffle becomes.</summary>
internal abstract class Place
{
    // A longer search gives up, which at worst costs a stage. It keeps planning linear.
    private const int SearchBudget = 200;

    /// <summary>What must run after it.</summary>
    public List<Place> Next { get; } = [];

    /// <summary>False only if none of <paramref name="targets"/> depends on this place.</summary>
    public bool MayLeadTo(HashSet<Place> targets)
    {
        var budget = SearchBudget;
        HashSet<Place> seen = [this];
        Stack<Place> open = new([this]);
        while (open.TryPop(out var place))
        {
            if (targets.Contains(place) || (budget -= place.Next.Count) < 0)
            {
                return true;
            }

            foreach (var next in place.Next.Where(seen.Add))
            {
                open.Push(next);
            }
        }

        return false;
    }
}

/// <summary>Collections of one encoding, whose producers write to whatever reads their union.</summary>
/// <param name="distribution">How the Reshuffle among them, if there is one, divides the elements among tasks.</param>
/// <param name="size">How many connections it takes to wire one reader.</param>
internal sealed class Junction(Node node, List<Feed> inputs, ChannelKind distribution, long size) : Place
{
    public Node Node { get; } = node;

    public List<Feed> Inputs { get; } = inputs;

    public ChannelKind Distribution { get; } = distribution;

    public long Size { get; } = size;
}

/// <summary>A collection as one place gives it.</summary>
internal readonly record struct Feed(Place Place, Collection Collection)
{
    /// <summary>How a reader that has no needs of its own is to be given the elements.</summary>
    public ChannelKind Distribution => Place switch
    {
        Junction junction => junction.Distribution,

        // A stage that only passes on a union stands for it.
        StageDraft { Kind: Stage.Types.Kind.Elements, Input: { } input } stage when stage.Root == Collection => input.Distribution,
        _ => ChannelKind.Plain,
    };
}

/// <summary>A stage while transforms are still being fused into it.</summary>
/// <param name="starter">The transform that the stage exists for.</param>
/// <param name="root">The collection that its source gives.</param>
/// <param name="inputCoder">How the runner encodes the root's values.</param>
internal sealed class StageDraft(Stage.Types.Kind kind, Node starter, Collection root, CoderRef inputCoder) : Place
{
    public Stage.Types.Kind Kind { get; set; } = kind;

    public Node Starter { get; set; } = starter;

    public Collection Root { get; } = root;

    public CoderRef InputCoder { get; set; } = inputCoder;

    /// <summary>What its channel carries. Null if it has none.</summary>
    public Feed? Input { get; set; }

    /// <summary>Null until a transform is fused into it.</summary>
    public SdkEnvironment? Environment { get; set; }

    /// <summary>The runner's encoding of the root is not the root's own, so only an SDK can pass it on.</summary>
    public bool Recodes { get; init; }

    public bool ExportsRoot { get; set; }

    /// <summary>The stage that gives the root to other readers in place of this one.</summary>
    public StageDraft? RootFrom { get; set; }

    public bool StableInput { get; set; }

    /// <summary>Producers before consumers.</summary>
    public List<Node> Nodes { get; } = [];

    public IEnumerable<Node> NodesThatReadRoot => Nodes.Where(node => node.Inputs.Exists(edge => edge.Collection == Root));

    /// <summary>Its side inputs.</summary>
    public Dictionary<Collection, Feed> Views { get; } = [];
}
