using JobServer.Planning.Graph;
using JobServer.Planning.Reading;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>
/// The fifth phase of <see cref="Planner"/>: gathers the nodes into executable stages. Within a stage the SDK harness passes elements
/// directly from one transform to the next. At a fusion break they are encoded, and the runner carries them through a channel.
/// </summary>
/// <remarks>
/// Nodes are taken with producers first, so the stage that makes a node's input is always known. For example, after combiner lifting:
/// <code>
/// Impulse A → ReadA ─┐
///                    ├→ Flatten → Sum/Precombine → Sum/Group → Sum/Merge → Sum/ExtractOutputs → Dedupe (stateful) → Write
/// Impulse B → ReadB ─┘
///
/// 1. Each Impulse starts a stage, because the runner makes its element. ReadA and ReadB each fuse with the stage of their input.
/// 2. The Flatten's inputs come from two stages, so it becomes a ChannelUnion: both stages write to whatever reads it.
/// 3. Sum/Precombine has no stage to fuse with, since its input comes from the union. It starts one.
/// 4. Sum/Group is a GroupByKey, which the runner does, so it starts a stage. Sum/Merge and Sum/ExtractOutputs fuse with it.
/// 5. Dedupe needs all of a key's elements in one task, so there is a fusion break before it. Write fuses with it.
///
/// Stage  Kind      Reads              Transforms in its ProcessBundleDescriptor  Writes
/// 0      Impulse                      ReadA                                      channel 0
/// 1      Impulse                      ReadB                                      channel 0
/// 2      Elements  channel 0 (plain)  Sum/Precombine                             channel 1
/// 3      Groups    channel 1 (keyed)  Sum/Merge, Sum/ExtractOutputs              channel 2
/// 4      Stateful  channel 2 (keyed)  Dedupe, Write
/// </code>
/// <see cref="SdkTransformFuser"/> has the rules for fusion breaks, and <see cref="UnionFuser"/> those for Flatten and Reshuffle. The
/// channels are made later, from the connections that are recorded here.
/// </remarks>
internal sealed class Fuser
{
    private readonly PipelineGraph _graph;
    private readonly StageGraph _stages;
    private readonly SdkTransformFuser _sdkTransforms;
    private readonly UnionFuser _unions;

    public Fuser(PipelineGraph graph)
    {
        _graph = graph;
        _stages = new StageGraph(graph);
        _sdkTransforms = new SdkTransformFuser(graph, _stages);
        _unions = new UnionFuser(graph, _stages, _sdkTransforms);
    }

    /// <param name="nodes">With producers before consumers.</param>
    /// <returns>The stages in dependency order.</returns>
    public List<StageDraft> Fuse(List<PTransformNode> nodes)
    {
        foreach (var node in nodes)
        {
            Add(node);
        }

        // This depends on all of a GroupByKey's consumers, so it waits until each has a stage.
        var groupingsToDetach = _stages.Stages.Where(ShouldDetachGrouping).ToList();
        foreach (var stage in groupingsToDetach)
        {
            _stages.DetachGrouping(stage);
        }

        var stability = new ImpliedStability(_graph, nodes);
        foreach (var stage in _stages.Stages)
        {
            stability.Apply(stage);
        }

        return _stages.InDependencyOrder();
    }

    /// <summary>
    /// Whether a GroupByKey that has consumers both in its own stage and in others should get a stage to itself. The other stages then
    /// get the groups from the runner, and not by way of a harness.
    /// </summary>
    private static bool ShouldDetachGrouping(StageDraft stage)
    {
        if (stage is not { Kind: StageKind.Groups, RootHasOutsideReaders: true, Environment: { } environment })
        {
            return false;
        }

        if (!environment.CanForwardGroups)
        {
            return true;
        }

        // A stage with side inputs is left as it is, because a checkpoint may hold its pushed-back panes under the GroupByKey's key.
        if (stage.RootNeedsRecoding || stage.SideInputs.Count > 0)
        {
            return false;
        }

        // A harness writes a group to a sink in one piece, however large it is. The runner can let each reader page through it.
        return environment.CanPageGroupsFor(stage.RootConsumers);
    }

    private void Add(PTransformNode node)
    {
        switch (node.Kind)
        {
            case NodeKind.Impulse:
                _stages.AddRunnerStage(StageKind.Impulse, node, node.Output, _graph.Coders.Standard(Urns.Coders.Bytes));
                break;
            case NodeKind.TestStream:
                AddTestStream(node);
                break;
            case NodeKind.GroupByKey:
                AddGroupByKey(node);
                break;
            case NodeKind.Flatten or NodeKind.Reshuffle:
                _unions.Add(node);
                break;
            case NodeKind.Sdk:
                _sdkTransforms.Add(node);
                break;
        }
    }

    private void AddTestStream(PTransformNode testStream)
    {
        foreach (var (_, output) in testStream.Outputs)
        {
            var encoding = TestStreamReader.EncodingOf(_graph, testStream, output);
            _stages.AddRunnerStage(StageKind.TestStream, testStream, output, encoding.Coder);
        }
    }

    private void AddGroupByKey(PTransformNode groupByKey)
    {
        var coders = _graph.Coders;
        var pairCoder = coders.WireCoderOf(groupByKey.Input.Coder);
        var valueCoder = groupByKey.Combine is { Replaced: not null } combine ? combine.AccumulatorCoder : pairCoder.ValueCoder;
        var groupCoder = coders.Kv(pairCoder.KeyCoder, coders.Iterable(coders.WireCoderOf(valueCoder)));

        var stage = _stages.AddRunnerStage(StageKind.Groups, groupByKey, groupByKey.Output, groupCoder);
        stage.Input = _stages.Connect(groupByKey.Input, stage);
    }
}
