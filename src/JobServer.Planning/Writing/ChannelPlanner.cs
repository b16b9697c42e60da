using JobServer.Model.Triggers;
using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;

namespace JobServer.Planning.Writing;

/// <summary>
/// Adds channels to a plan for <see cref="PlanWriter"/>. A channel belongs to its reader. Its writers are found by going upstream from
/// there, through any Flattens and Reshuffles, to the stages that produce the elements.
/// </summary>
internal sealed class ChannelPlanner(PipelineGraph graph, Plan plan)
{
    private readonly Dictionary<StageDraft, OrderedDictionary<PCollectionNode, StageOutput>> _outputs = [];
    private readonly Dictionary<(PCollectionNode Collection, bool IsMultimap), int> _viewChannelIds = [];
    private readonly HashSet<ChannelUnion> _crossedUnions = [];
    private readonly List<NodeOrigin> _newlyCrossedUnions = [];

    /// <summary>
    /// The Flattens and Reshuffles that were first crossed by a channel added since the last call. They have no stage of their own, so
    /// the plan lists each under the first stage that reads it.
    /// </summary>
    public List<NodeOrigin> TakeNewlyCrossedUnions()
    {
        List<NodeOrigin> taken = [.. _newlyCrossedUnions];
        _newlyCrossedUnions.Clear();
        return taken;
    }

    /// <summary>The PCollections that a stage writes to channels. This is complete once every channel has been added.</summary>
    public OrderedDictionary<PCollectionNode, StageOutput> OutputsOf(StageDraft stage)
    {
        if (!_outputs.TryGetValue(stage, out var outputs))
        {
            outputs = [];
            _outputs[stage] = outputs;
        }

        return outputs;
    }

    /// <summary>Returns the id of a side input's channel. All readers of one PCollection with one access pattern share it.</summary>
    public int GetOrAddViewChannel(ProducedCollection input, bool isMultimap)
    {
        var collection = input.Collection;
        if (_viewChannelIds.TryGetValue((collection, isMultimap), out var existingId))
        {
            return existingId;
        }

        var channel = AddChannel(input, ChannelKind.View);
        channel.Multimap = isMultimap;
        channel.Windowing = collection.Windowing.Proto;
        channel.PanesByKey = !isMultimap
            && new TriggerMachine(collection.Windowing.Proto.Trigger).FiresEarly
            && KeyedPanes.AreIn(collection, graph.Coders);
        _viewChannelIds[(collection, isMultimap)] = channel.Id;
        return channel.Id;
    }

    public Channel AddChannel(ProducedCollection input, ChannelKind kind)
    {
        var collection = input.Collection;
        var channel = new Channel
        {
            Id = plan.Channels.Count,
            Kind = kind,
            Name = collection.Name,
            CoderSignature = collection.Coder.Signature,
            Shape = new ElementShape
            {
                Window = collection.Windowing.Coder.Shape,
                Value = graph.Coders.WireCoderOf(collection.Coder).Shape,
            },
        };
        plan.Channels.Add(channel);
        ConnectWriters(channel, input);
        return channel;
    }

    /// <summary>A stage that is reached along two paths writes each element to the channel twice, as a Flatten requires.</summary>
    private void ConnectWriters(Channel channel, ProducedCollection input)
    {
        var pending = new Stack<ProducedCollection>([input]);
        while (pending.TryPop(out var upstream))
        {
            if (upstream.Producer is not ChannelUnion union)
            {
                AddWriter(channel, (StageDraft)upstream.Producer, upstream.Collection);
                continue;
            }

            if (_crossedUnions.Add(union))
            {
                _newlyCrossedUnions.Add(union.Node.Origin);
            }

            foreach (var unionInput in union.Inputs)
            {
                pending.Push(unionInput);
            }
        }
    }

    private void AddWriter(Channel channel, StageDraft producer, PCollectionNode collection)
    {
        // Readers were connected to a GroupByKey's stage before the grouping was detached from it.
        var writer = producer;
        if (collection == producer.Root && producer.DetachedGrouping is not null)
        {
            writer = producer.DetachedGrouping;
        }

        var outputs = OutputsOf(writer);
        if (!outputs.TryGetValue(collection, out var output))
        {
            output = new StageOutput { Shape = channel.Shape };
            outputs.Add(collection, output);
        }

        output.Channels.Add(channel.Id);
    }
}
