using JobServer.Planning.Graph;
using JobServer.Planning.Reading;
using JobServer.Protocol.Pipelines;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>
/// Gives each node, producers first, to a stage: that of its input's producer if it can, or else one that
/// already reads that input, or else a new one. Flattens and Reshuffles become junctions between stages.
/// </summary>
internal sealed class Fuser(PipelineGraph graph)
{
    private readonly CoderTable _coders = graph.Coders;
    private readonly List<Place> _places = [];
    private readonly Dictionary<Collection, Place> _homes = [];
    private readonly Dictionary<(Collection, SdkEnvironment), StageDraft> _readers = [];
    private readonly HashSet<(StageDraft, Node)> _copies = [];

    /// <returns>The stages in dependency order.</returns>
    public List<StageDraft> Fuse(List<Node> nodes)
    {
        foreach (var node in nodes)
        {
            switch (node.Kind)
            {
                case NodeKind.Impulse:
                    AddRunnerStage(Kind.Impulse, node, node.Output, _coders.Make(Urns.Coders.Bytes));
                    break;
                case NodeKind.TestStream:
                    node.Outputs.ForEach(edge => AddRunnerStage(Kind.TestStream, node, edge.Collection, TestStreams.Encoding(graph, node, edge.Collection).Coder));
                    break;
                case NodeKind.Group:
                    var pair = _coders.Wire(node.Input.Coder).Parts;
                    var stage = AddRunnerStage(Kind.Groups, node, node.Output, _coders.Kv(pair[0], _coders.Iterable(pair[1])));
                    stage.Input = Connect(node.Input, stage);
                    break;
                case NodeKind.Flatten or NodeKind.Reshuffle:
                    AddUnion(node);
                    break;
                case NodeKind.Sdk when !IsCopiedToConsumers(node):
                    AddSdkNode(node);
                    break;
            }
        }

        foreach (var stage in _places.OfType<StageDraft>().Where(ShouldDetachGrouping).ToList())
        {
            DetachGrouping(stage);
        }

        return InDependencyOrder();
    }

    /// <summary>The last step of Go's CoGBK. Its output cannot leave a stage, so it runs in the stage of each consumer.</summary>
    private static bool IsCopiedToConsumers(Node node) =>
        node is { Kind: NodeKind.Sdk, Outputs.Count: 1, SideInputs.Count: 0, Input.Coder.IsEncodable: true, Output.Coder.IsEncodable: false, IsStateful: false }
        && node.Spec.Urn == Urns.ParDo;

    /// <summary>Whether a GroupByKey's other readers should get its groups from the runner, and not through the harness of its own stage.</summary>
    private static bool ShouldDetachGrouping(StageDraft stage)
    {
        if (stage is not { Kind: Kind.Groups, ExportsRoot: true, Environment: { } environment })
        {
            return false;
        }

        if (!environment.ForwardsGroups)
        {
            return true;
        }

        // A harness passes a group on whole, however large. A stage with side inputs stays as it is, since a checkpoint may have its
        // waiting panes under the GroupByKey's name.
        return !stage.Recodes && stage.Views.Count == 0 && environment.PagesGroupsFor(stage.NodesThatReadRoot);
    }

    private StageDraft AddRunnerStage(Kind kind, Node node, Collection root, CoderRef coder)
    {
        var recodes = coder != _coders.Wire(root.Coder) || (kind == Kind.Groups && node.Input.Windowing.Coder != root.Windowing.Coder);
        var stage = new StageDraft(kind, node, root, coder) { Recodes = recodes };
        _places.Add(_homes[root] = stage);
        return stage;
    }

    private StageDraft AddReader(Kind kind, Node starter, Collection input)
    {
        var stage = new StageDraft(kind, starter, input, _coders.Wire(input.Coder));
        stage.Input = Connect(input, stage);
        _places.Add(stage);
        return stage;
    }

    private Feed Connect(Collection collection, Place reader)
    {
        var home = _homes[collection];
        home.Next.Add(reader);
        if (home is StageDraft stage && stage.Root == collection)
        {
            stage.ExportsRoot = true;
            if (stage.Recodes && collection.Owner is null)
            {
                RefuseToRecode(stage.Starter);
            }
        }

        return new Feed(home, collection);
    }

    private void AddSdkNode(Node node)
    {
        var copied = IsCopiedToConsumers(node.Input.Producer!) ? node.Input.Producer : null;
        var input = copied?.Input ?? node.Input;
        var stable = node.ParDo is { RequiresStableInput: true } && node.Spec.Urn is Urns.ParDo or Urns.ProcessSized;
        StageDraft stage;
        if (node.FollowsProducer)
        {
            stage = (StageDraft)_homes[input];
        }
        else if (node.IsStateful || node.Spec.Urn == Urns.ProcessSized || stable || (graph.Unbounded && node.SideInputs.Count > 0))
        {
            // The runner does something to this DoFn's input, so it must be the stage's input, and no one else's.
            stage = AddReader(node.IsStateful ? Kind.Stateful : node.Spec.Urn == Urns.ProcessSized ? Kind.Splittable : Kind.Elements, node, input);
            stage.StableInput = stable;
        }
        else if (_homes[input] is StageDraft home && CanJoin(home, node))
        {
            stage = home;
        }
        else if (_readers.TryGetValue((input, node.Environment!), out var sibling) && CanJoin(sibling, node))
        {
            stage = sibling;
        }
        else
        {
            stage = _readers[(input, node.Environment!)] = AddReader(Kind.Elements, node, input);
        }

        if (copied is not null && _copies.Add((stage, copied)))
        {
            stage.Nodes.Add(copied);
        }

        Join(stage, node);
    }

    private bool CanJoin(StageDraft stage, Node node)
    {
        if (stage.Environment is null
            ? stage.Recodes && !node.Environment!.Knows(stage.InputCoder, stage.Root.Owner)
            : stage.Environment != node.Environment)
        {
            return false;
        }

        // A stage cannot wait for a side input that waits for it.
        var awaited = node.SideInputs.Where(side => !stage.Views.ContainsKey(side.Collection)).Select(side => _homes[side.Collection]).ToHashSet();
        return awaited.Count == 0 || !stage.MayLeadTo(awaited);
    }

    private void Join(StageDraft stage, Node node)
    {
        stage.Environment ??= node.Environment;
        stage.Nodes.Add(node);
        node.Outputs.ForEach(edge => _homes[edge.Collection] = stage);
        foreach (var side in node.SideInputs.Where(side => !stage.Views.ContainsKey(side.Collection)))
        {
            stage.Views[side.Collection] = Connect(side.Collection, stage);
        }
    }

    private void AddUnion(Node node)
    {
        var output = node.Output;
        if (node.Kind == NodeKind.Flatten && SharedStage(node) is { } shared)
        {
            Join(shared, SdkFlatten(node.Id, node.Name, node, shared.Environment!, [.. node.Inputs.Select(edge => edge.Collection)], output));
            return;
        }

        var recoded = new Dictionary<Collection, Collection>();
        foreach (var input in node.Inputs.Select(edge => edge.Collection).Where(input => !recoded.ContainsKey(input)))
        {
            var same = _coders.Wire(input.Coder) == _coders.Wire(output.Coder) && input.Windowing.Coder == output.Windowing.Coder;
            recoded[input] = same ? input : Recode(node, input);
        }

        var inputs = node.Inputs.ConvertAll(edge => recoded[edge.Collection]);
        var upstream = inputs.ConvertAll(input => _homes[input] as Junction);
        var junction = new Junction(node, [], DistributionOf(node, inputs), 1 + upstream.Sum(one => one?.Size ?? 1));
        junction.Inputs.AddRange(inputs.Select(input => Connect(input, junction)));
        _places.Add(_homes[output] = junction);

        // Each reader repeats the wiring, and Flattens of Flattens multiply it.
        if (junction.Size * (output.Consumers.Count - 1) > graph.Limits.MaxFlattenWiring)
        {
            _homes[output] = AddReader(Kind.Elements, node, output);
        }
    }

    /// <summary>A Flatten passes on what a Reshuffle before it asked for.</summary>
    private ChannelKind DistributionOf(Node union, List<Collection> inputs)
    {
        if (union.Kind == NodeKind.Reshuffle)
        {
            return ReshufflesByKey(union) ? ChannelKind.Keyed : ChannelKind.Spread;
        }

        var upstream = inputs.ConvertAll(input => new Feed(_homes[input], input).Distribution);
        if (upstream.Contains(ChannelKind.Keyed))
        {
            return ChannelKind.Keyed;
        }

        return upstream.Contains(ChannelKind.Spread) ? ChannelKind.Spread : ChannelKind.Plain;
    }

    /// <summary>
    /// What follows a keyed Reshuffle may rely on seeing all of a key in one bundle. Java's WriteFiles gathers a window's files that way
    /// before it numbers them, and two lists for one window would overwrite each other's files.
    /// </summary>
    private bool ReshufflesByKey(Node reshuffle)
    {
        if (!_coders.Wire(reshuffle.Output.Coder).IsKv)
        {
            return false;
        }

        return reshuffle.Spec.Urn switch
        {
            Urns.RedistributeByKey => true,
            Urns.Reshuffle => reshuffle.Output.Owner?.ReshufflesByKey ?? true,
            _ => false,
        };
    }

    /// <summary>The stage that makes all of a Flatten's inputs, if its harness can do the Flatten too.</summary>
    private StageDraft? SharedStage(Node flatten)
    {
        var output = flatten.Output;
        var inputs = flatten.Inputs.Select(edge => edge.Collection).ToHashSet();

        // Harnesses disagree on whether an input that is listed twice counts twice.
        return inputs.Count > 0 && inputs.Count == flatten.Inputs.Count
            && _homes[flatten.Input] is StageDraft { Environment: { } environment } stage
            && environment.Knows(output.Coder, output.Owner)
            && (environment.ForwardsGroups || stage.Kind != Kind.Groups || !inputs.Contains(stage.Root))
            && inputs.All(input => _homes[input] == stage && input.Windowing.Coder == output.Windowing.Coder)
            ? stage
            : null;
    }

    /// <summary>Has an SDK put one input of a union into the output's encoding, in the producer's own stage if it knows that coder.</summary>
    private Collection Recode(Node union, Collection input)
    {
        var output = union.Output;
        var environment = new[] { (_homes[input] as StageDraft)?.Environment, input.Owner, output.Owner }
            .FirstOrDefault(candidate => candidate is not null && candidate.Knows(output.Coder, output.Owner));
        if (environment is null)
        {
            RefuseToRecode(union);
            return input;
        }

        var name = Text.Under(union.Name, "Recode");
        var recoded = graph.NewCollection(name, output.Coder, output, environment);
        recoded.Producer = SdkFlatten(graph.Ids.Fresh(Text.Under(union.Id, "Recode")), name, union, environment, [input], recoded);
        AddSdkNode(recoded.Producer);
        return recoded;
    }

    private static Node SdkFlatten(string id, string name, Node union, SdkEnvironment environment, List<Collection> inputs, Collection output) =>
        new(NodeKind.Sdk, id, name, union.Origin)
        {
            Spec = new FunctionSpec { Urn = Urns.Flatten },
            Environment = environment,
            Inputs = [.. inputs.Select((input, index) => new Edge($"i{index}", input))],
            Outputs = [new Edge(Expansion.Tag, output)],
        };

    private void RefuseToRecode(Node node) =>
        graph.Problems.Add(node.Name, "its elements must change from one coder to another, and the pipeline has no environment to do that in.");

    /// <summary>Moves the grouping out of a stage into one with no program, which then passes the groups to all their readers.</summary>
    private void DetachGrouping(StageDraft stage)
    {
        var grouping = new StageDraft(Kind.Groups, stage.Starter, stage.Root, stage.InputCoder) { Input = stage.Input, Recodes = stage.Recodes };
        stage.Input!.Value.Place.Next.Add(grouping);
        grouping.Next.Add(stage);
        _places.Add(grouping);
        stage.Kind = Kind.Elements;
        stage.Starter = stage.Nodes[0];
        stage.Input = new Feed(grouping, stage.Root);
        stage.InputCoder = _coders.Wire(stage.Root.Coder);
        stage.RootFrom = grouping;
    }

    private List<StageDraft> InDependencyOrder()
    {
        var waiting = _places.ToDictionary(place => place, _ => 0);
        _places.ForEach(place => place.Next.ForEach(next => waiting[next]++));
        var sorted = _places.FindAll(place => waiting[place] == 0);
        for (var i = 0; i < sorted.Count; i++)
        {
            sorted.AddRange(sorted[i].Next.Where(next => --waiting[next] == 0));
        }

        return [.. sorted.OfType<StageDraft>()];
    }
}
