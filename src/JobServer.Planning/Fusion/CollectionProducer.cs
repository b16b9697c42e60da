using JobServer.Planning.Graph;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>
/// A vertex of the <see cref="StageGraph"/>, from which other vertices get PCollections: a <see cref="StageDraft"/> or a
/// <see cref="ChannelUnion"/>.
/// </summary>
internal abstract class CollectionProducer
{
    /// <summary>Keeps planning linear in the size of the pipeline. A search that gives up costs at worst a fusion break.</summary>
    private const int MaxSearchedEdges = 200;

    /// <summary>The vertices that read from this one, once for each time that they do.</summary>
    public List<CollectionProducer> Dependents { get; } = [];

    /// <summary>How one of its PCollections is divided among the tasks of a reader that has no requirement of its own.</summary>
    public abstract ChannelKind DistributionOf(PCollectionNode collection);

    /// <summary>Returns false only if it is certain that none of the targets is this vertex or depends on it.</summary>
    public bool MayReachAnyOf(HashSet<CollectionProducer> targets)
    {
        var searchedEdges = 0;
        HashSet<CollectionProducer> seen = [this];
        var pending = new Stack<CollectionProducer>([this]);
        while (pending.TryPop(out var vertex))
        {
            searchedEdges += vertex.Dependents.Count;
            if (targets.Contains(vertex) || searchedEdges > MaxSearchedEdges)
            {
                return true;
            }

            foreach (var dependent in vertex.Dependents)
            {
                if (seen.Add(dependent))
                {
                    pending.Push(dependent);
                }
            }
        }

        return false;
    }
}
