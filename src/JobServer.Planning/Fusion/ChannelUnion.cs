using JobServer.Planning.Graph;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>
/// A Flatten or Reshuffle that needs no stage. Its inputs all have one encoding, and the stages that produce them write directly to the
/// channel of each stage that reads its output.
/// </summary>
/// <param name="distribution">How those channels are divided among tasks, which a Reshuffle here or upstream decides.</param>
internal sealed class ChannelUnion(PTransformNode node, ChannelKind distribution, long connectionsPerReader) : CollectionProducer
{
    public PTransformNode Node { get; } = node;

    /// <summary>An input that the Flatten lists twice is here twice.</summary>
    public List<ProducedCollection> Inputs { get; } = [];

    /// <summary>How many connections are followed, through this union and those before it, to find the writers of one channel.</summary>
    public long ConnectionsPerReader { get; } = connectionsPerReader;

    public override ChannelKind DistributionOf(PCollectionNode collection) => distribution;
}
