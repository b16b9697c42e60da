using JobServer.Planning.Graph;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>
/// The stages and unions that fusion has made so far, the dependencies among them, and which of them produces each PCollection.
/// <see cref="Fuser"/> and its two helpers decide what to add, and this keeps the graph consistent.
/// </summary>
internal sealed class StageGraph(PipelineGraph graph)
{
    private readonly List<CollectionProducer> _vertices = [];
    private readonly Dictionary<PCollectionNode, CollectionProducer> _producers = [];

    public IEnumerable<StageDraft> Stages => _vertices.OfType<StageDraft>();

    public CollectionProducer ProducerOf(PCollectionNode collection) => _producers[collection];

    /// <summary>Adds a stage whose root the runner itself produces: that of an Impulse, a TestStream's output or a GroupByKey.</summary>
    /// <param name="runnerCoder">The encoding in which the runner produces the root's values.</param>
    public StageDraft AddRunnerStage(StageKind kind, PTransformNode node, PCollectionNode root, ResolvedCoder runnerCoder)
    {
        var valuesDiffer = runnerCoder != graph.Coders.WireCoderOf(root.Coder);
        var windowsDiffer = kind == StageKind.Groups && node.Input.Windowing.Coder != root.Windowing.Coder;

        var stage = new StageDraft(kind, node, root, runnerCoder) { RootNeedsRecoding = valuesDiffer || windowsDiffer };
        _vertices.Add(stage);
        _producers[root] = stage;
        return stage;
    }

    /// <summary>Makes a fusion break: adds a stage that reads <paramref name="input"/> from a channel.</summary>
    public StageDraft AddReadingStage(StageKind kind, PTransformNode firstNode, PCollectionNode input)
    {
        var stage = new StageDraft(kind, firstNode, input, graph.Coders.WireCoderOf(input.Coder));
        stage.Input = Connect(input, stage);
        _vertices.Add(stage);
        return stage;
    }

    public void AddUnion(ChannelUnion union, List<PCollectionNode> inputs)
    {
        foreach (var input in inputs)
        {
            union.Inputs.Add(Connect(input, union));
        }

        _vertices.Add(union);
        _producers[union.Node.Output] = union;
    }

    /// <summary>Adds a stage that reads a union and passes it on, and from which the union's consumers get it.</summary>
    public void Materialize(ChannelUnion union)
    {
        var output = union.Node.Output;
        _producers[output] = AddReadingStage(StageKind.Elements, union.Node, output);
    }

    /// <summary>Puts an SDK transform into a stage, which then produces its outputs and reads its side inputs.</summary>
    public void FuseInto(StageDraft stage, PTransformNode node)
    {
        stage.Environment ??= node.Environment;
        stage.Nodes.Add(node);
        foreach (var output in node.Outputs)
        {
            _producers[output.Collection] = stage;
        }

        foreach (var sideInput in node.SideInputs)
        {
            if (!stage.SideInputs.ContainsKey(sideInput.Collection))
            {
                stage.SideInputs[sideInput.Collection] = Connect(sideInput.Collection, stage);
            }
        }
    }

    /// <summary>Records that <paramref name="reader"/> gets a PCollection through a channel, and so depends on its producer.</summary>
    public ProducedCollection Connect(PCollectionNode collection, CollectionProducer reader)
    {
        var producer = _producers[collection];
        producer.Dependents.Add(reader);
        if (producer is StageDraft stage && stage.Root == collection)
        {
            stage.RootHasOutsideReaders = true;
            if (stage.RootNeedsRecoding && collection.CoderEnvironment is null)
            {
                RefuseToRecode(stage.FirstNode);
            }
        }

        return new ProducedCollection(producer, collection);
    }

    public void RefuseToRecode(PTransformNode node) => graph.Problems.Add(
        node.Name,
        "its elements must change from one coder to another, and the pipeline has no environment to do that in.");

    /// <summary>
    /// Moves a stage's GroupByKey into a new stage that runs no SDK code. The old stage keeps its transforms, and becomes one more
    /// reader of the groups.
    /// </summary>
    public void DetachGrouping(StageDraft stage)
    {
        var grouping = new StageDraft(StageKind.Groups, stage.FirstNode, stage.Root, stage.SourceCoder)
        {
            Input = stage.Input,
            RootNeedsRecoding = stage.RootNeedsRecoding,
        };
        stage.Input!.Value.Producer.Dependents.Add(grouping);
        grouping.Dependents.Add(stage);
        _vertices.Add(grouping);

        stage.Kind = StageKind.Elements;
        stage.FirstNode = stage.Nodes[0];
        stage.Input = new ProducedCollection(grouping, stage.Root);
        stage.SourceCoder = graph.Coders.WireCoderOf(stage.Root.Coder);
        stage.DetachedGrouping = grouping;
    }

    /// <summary>Sorts the graph topologically by Kahn's algorithm, and leaves out the unions.</summary>
    public List<StageDraft> InDependencyOrder()
    {
        var unsortedDependencies = _vertices.ToDictionary(vertex => vertex, _ => 0);
        foreach (var dependent in _vertices.SelectMany(vertex => vertex.Dependents))
        {
            unsortedDependencies[dependent]++;
        }

        // The list is also the algorithm's queue: it grows while the loop goes through it.
        var sorted = _vertices.FindAll(vertex => unsortedDependencies[vertex] == 0);
        for (var i = 0; i < sorted.Count; i++)
        {
            foreach (var dependent in sorted[i].Dependents)
            {
                unsortedDependencies[dependent]--;
                if (unsortedDependencies[dependent] == 0)
                {
                    sorted.Add(dependent);
                }
            }
        }

        return [.. sorted.OfType<StageDraft>()];
    }
}
