using JobServer.Planning.Graph;
using JobServer.Protocol.Pipelines;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>
/// Places each Flatten and Reshuffle, for <see cref="Fuser"/>. Both only move elements, so neither normally needs a stage: it becomes
/// a <see cref="ChannelUnion"/>. A Reshuffle is the union of one input, and also decides how the channel is divided among tasks.
/// </summary>
internal sealed class UnionFuser(PipelineGraph graph, StageGraph stages, SdkTransformFuser sdkTransforms)
{
    private readonly CoderTable _coders = graph.Coders;

    public void Add(PTransformNode node)
    {
        if (node.Kind == NodeKind.Flatten && StageThatCanRun(node) is { } stage)
        {
            var sdkFlatten = CreateSdkFlatten(node.Id, node.Name, node.Origin, stage.Environment!, node.MainInputs, node.Output);
            stages.FuseInto(stage, sdkFlatten);
            return;
        }

        var inputs = InputsInOutputEncoding(node);
        var union = new ChannelUnion(node, DistributionOf(node, inputs), CountConnections(inputs));
        stages.AddUnion(union, inputs);

        // Each reader after the first repeats the connections, so Flattens of Flattens would make their number grow exponentially.
        var repeatedConnections = union.ConnectionsPerReader * (node.Output.Consumers.Count - 1);
        if (repeatedConnections > graph.Limits.MaxFlattenWiring)
        {
            stages.Materialize(union);
        }
    }

    private static PTransformNode CreateSdkFlatten(
        string id,
        string name,
        NodeOrigin origin,
        SdkEnvironment environment,
        IEnumerable<PCollectionNode> inputs,
        PCollectionNode output)
    {
        return new PTransformNode(NodeKind.Sdk, id, name, origin)
        {
            Spec = new FunctionSpec { Urn = Urns.Flatten },
            Environment = environment,
            Inputs = [.. inputs.Select(TaggedPCollection.AtIndex)],
            Outputs = [TaggedPCollection.Only(output)],
        };
    }

    /// <summary>
    /// Whether all the elements of a key must reach one bundle. Java's WriteFiles relies on that to gather a window's files before it
    /// numbers them, and two lists for one window would overwrite each other's files.
    /// https://github.com/apache/beam/blob/master/sdks/java/core/src/main/java/org/apache/beam/sdk/io/WriteFiles.java
    /// </summary>
    private bool ReshufflesByKey(PTransformNode reshuffle)
    {
        if (!_coders.WireCoderOf(reshuffle.Output.Coder).IsKv)
        {
            return false;
        }

        return reshuffle.Spec.Urn switch
        {
            Urns.RedistributeByKey => true,
            Urns.Reshuffle => reshuffle.Output.CoderEnvironment?.ReshufflesByKey ?? true,
            _ => false,
        };
    }

    /// <summary>The stage that produces all of a Flatten's inputs, if there is one and its harness can do the Flatten too.</summary>
    private StageDraft? StageThatCanRun(PTransformNode flatten)
    {
        var inputs = flatten.MainInputs.ToHashSet();

        // Harnesses disagree on whether an input that is listed twice counts twice.
        if (inputs.Count == 0 || inputs.Count != flatten.Inputs.Count)
        {
            return null;
        }

        if (stages.ProducerOf(flatten.Input) is not StageDraft { Environment: { } environment } stage)
        {
            return null;
        }

        var output = flatten.Output;
        if (!environment.CanUseCoder(output.Coder, output.CoderEnvironment))
        {
            return null;
        }

        var flattensGroups = stage.Kind == StageKind.Groups && inputs.Contains(stage.Root);
        if (flattensGroups && !environment.CanForwardGroups)
        {
            return null;
        }

        var allInStage = inputs.All(input => stages.ProducerOf(input) == stage);
        var sameWindowCoder = inputs.All(input => input.Windowing.Coder == output.Windowing.Coder);
        return allInStage && sameWindowCoder ? stage : null;
    }

    /// <summary>
    /// All the writers of a channel must use one encoding, but a Flatten's inputs may have different coders. An input whose encoding is
    /// not the output's is replaced here by a re-encoded copy.
    /// </summary>
    private List<PCollectionNode> InputsInOutputEncoding(PTransformNode node)
    {
        var replacements = new Dictionary<PCollectionNode, PCollectionNode>();
        var inputs = new List<PCollectionNode>();
        foreach (var input in node.MainInputs)
        {
            if (!replacements.TryGetValue(input, out var replacement))
            {
                replacement = HaveSameEncoding(input, node.Output) ? input : Recode(node, input);
                replacements[input] = replacement;
            }

            inputs.Add(replacement);
        }

        return inputs;
    }

    private bool HaveSameEncoding(PCollectionNode first, PCollectionNode second) =>
        _coders.WireCoderOf(first.Coder) == _coders.WireCoderOf(second.Coder) && first.Windowing.Coder == second.Windowing.Coder;

    /// <summary>Adds an SDK Flatten of one input, which changes nothing but the coder.</summary>
    private PCollectionNode Recode(PTransformNode node, PCollectionNode input)
    {
        var output = node.Output;

        // The environment of the producing stage comes first, because there the re-encoding needs no further stage.
        var producerEnvironment = (stages.ProducerOf(input) as StageDraft)?.Environment;
        SdkEnvironment?[] candidates = [producerEnvironment, input.CoderEnvironment, output.CoderEnvironment];
        var environment = candidates
            .OfType<SdkEnvironment>()
            .FirstOrDefault(candidate => candidate.CanUseCoder(output.Coder, output.CoderEnvironment));
        if (environment is null)
        {
            stages.RefuseToRecode(node);
            return input;
        }

        var name = Names.Child(node.Name, "Recode");
        var recoded = graph.NewCollection(name, output.Coder, windowedLike: output, environment);
        var id = graph.Ids.Create(Names.Child(node.Id, "Recode"));
        recoded.Producer = CreateSdkFlatten(id, name, node.Origin, environment, [input], recoded);
        sdkTransforms.Add(recoded.Producer);
        return recoded;
    }

    /// <summary>A Reshuffle chooses a distribution. A Flatten passes on the strictest one that its inputs have.</summary>
    private ChannelKind DistributionOf(PTransformNode node, List<PCollectionNode> inputs)
    {
        if (node.Kind == NodeKind.Reshuffle)
        {
            return ReshufflesByKey(node) ? ChannelKind.Keyed : ChannelKind.Spread;
        }

        var distributions = inputs.ConvertAll(input => stages.ProducerOf(input).DistributionOf(input));
        if (distributions.Contains(ChannelKind.Keyed))
        {
            return ChannelKind.Keyed;
        }

        return distributions.Contains(ChannelKind.Spread) ? ChannelKind.Spread : ChannelKind.Plain;
    }

    /// <summary>Counts one connection for the union itself, one for each stage that writes it, and those of the unions before it.</summary>
    private long CountConnections(List<PCollectionNode> inputs)
    {
        long connections = 1;
        foreach (var input in inputs)
        {
            connections += stages.ProducerOf(input) is ChannelUnion upstream ? upstream.ConnectionsPerReader : 1;
        }

        return connections;
    }
}
