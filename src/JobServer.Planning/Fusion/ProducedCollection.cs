using JobServer.Planning.Graph;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>A PCollection that crosses a fusion break, with the stage or union that its reader gets it from.</summary>
internal readonly record struct ProducedCollection(CollectionProducer Producer, PCollectionNode Collection)
{
    public ChannelKind Distribution => Producer.DistributionOf(Collection);
}
