using JobServer.Model.Triggers;
using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Protocol;

namespace JobServer.Planning.Writing;

/// <summary>Makes channels, and finds through the junctions which stages write each.</summary>
internal sealed class ChannelPlanner(PipelineGraph graph, Plan plan)
{
    private readonly Dictionary<StageDraft, OrderedDictionary<Collection, StageOutput>> _outputs = [];
    private readonly Dictionary<(Collection, bool), int> _views = [];
    private readonly HashSet<Junction> _wired = [];
    private readonly List<Origin> _newlyWired = [];

    /// <summary>The Flattens and Reshuffles that the channels added since the last call were the first to go through.</summary>
    public List<Origin> TakeWired()
    {
        List<Origin> taken = [.. _newlyWired];
        _newlyWired.Clear();
        return taken;
    }

    /// <summary>Complete once every channel has been added.</summary>
    public OrderedDictionary<Collection, StageOutput> OutputsOf(StageDraft stage)
    {
        if (!_outputs.TryGetValue(stage, out var outputs))
        {
            _outputs[stage] = outputs = [];
        }

        return outputs;
    }

    public int AddView(Feed feed, bool multimap)
    {
        if (!_views.TryGetValue((feed.Collection, multimap), out var id))
        {
            _views[(feed.Collection, multimap)] = id = Add(feed, Channel.Types.Kind.View);
            plan.Channels[id].Multimap = multimap;
            plan.Channels[id].Windowing = feed.Collection.Windowing.Proto;
            plan.Channels[id].PanesByKey = !multimap
                && new TriggerMachine(feed.Collection.Windowing.Proto.Trigger).FiresEarly
                && KeyedPanes.AreIn(feed.Collection, graph.Coders);
        }

        return id;
    }

    public int Add(Feed feed, Channel.Types.Kind kind)
    {
        var channel = new Channel
        {
            Id = plan.Channels.Count,
            Kind = kind,
            Name = feed.Collection.Name,
            CoderSignature = feed.Collection.Coder.Digest,
            Shape = new ElementShape { Window = feed.Collection.Windowing.Coder.Shape, Value = graph.Coders.Wire(feed.Collection.Coder).Shape },
        };
        plan.Channels.Add(channel);

        Stack<Feed> open = new([feed]);
        while (open.TryPop(out var next))
        {
            if (next.Place is Junction junction)
            {
                if (_wired.Add(junction))
                {
                    _newlyWired.Add(junction.Node.Origin);
                }

                junction.Inputs.ForEach(open.Push);
                continue;
            }

            var stage = (StageDraft)next.Place;
            var outputs = OutputsOf(next.Collection == stage.Root ? stage.RootFrom ?? stage : stage);
            outputs.TryAdd(next.Collection, new StageOutput { Shape = channel.Shape });
            outputs[next.Collection].Channels.Add(channel.Id);
        }

        return channel.Id;
    }
}
