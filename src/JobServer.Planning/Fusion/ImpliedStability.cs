using JobServer.Planning.Graph;
using JobServer.Protocol.Pipelines;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>
/// Finds, for <see cref="Fuser"/>, the stages of a stream that need stable input although no DoFn of theirs asks for it.
/// </summary>
/// <remarks>
/// Beam's sinks take a shuffle to be a checkpoint, as it is on Dataflow. They do something that cannot be repeated in the same way, such
/// as writing a temporary file or drawing an id, shuffle the result, and then commit it. A commit that is tried again with other
/// elements loses rows or repeats them. The runner cannot tell a commit from any other DoFn, so an unbounded PCollection is made stable
/// wherever a DoFn reads it after one of these:
/// <code>
/// 1. A Reshuffle, or a Redistribute that does not allow duplicates.    Java's WriteFiles, and BigQuery's loads and inserts.
/// 2. A GroupByKey that is not part of a combine.                       Python's WriteToFiles, WriteToText and ReshufflePerKey.
/// 3. The shuffle into a GroupIntoBatches.                              Python's BigQuery inserts with automatic sharding.
/// </code>
/// Nothing is made stable for the runner's own transforms, a WindowFn or a CombineFn, since they have no effects outside the pipeline.
/// </remarks>
internal sealed class ImpliedStability
{
    private readonly PipelineGraph _graph;
    private readonly HashSet<PCollectionNode> _unbounded = [];

    /// <summary>The outputs of the Reshuffles in item 1, and of the unions that pass those on.</summary>
    private readonly HashSet<PCollectionNode> _reshuffled = [];

    /// <summary>The PCollections for one of whose consumers <see cref="LeadsToDoFn"/> holds.</summary>
    private readonly HashSet<PCollectionNode> _readByDoFn = [];

    /// <summary>The PCollections inside Python's Write that come from one of its GroupByKeys.</summary>
    private readonly HashSet<PCollectionNode> _groupedInPythonWrite = [];

    /// <param name="nodes">With producers before consumers.</param>
    public ImpliedStability(PipelineGraph graph, List<PTransformNode> nodes)
    {
        _graph = graph;
        foreach (var node in nodes)
        {
            NoteOutputs(node);
        }

        foreach (var node in Enumerable.Reverse(nodes))
        {
            if (LeadsToDoFn(node))
            {
                _readByDoFn.UnionWith(node.MainInputs);
            }
        }
    }

    /// <summary>Marks the stage if it needs stable input. All its transforms must have been fused into it.</summary>
    public void Apply(StageDraft stage)
    {
        if (!_unbounded.Contains(stage.Root))
        {
            return;
        }

        if (stage.Kind == StageKind.Groups)
        {
            // It is the panes that are kept, because what a pane holds depends on the round in which it fires.
            stage.ImpliesStableInput = _readByDoFn.Contains(stage.Root) && !GathersFilesOfPythonWrite(stage.FirstNode);
            return;
        }

        stage.ImpliesStableInput = stage is { Kind: StageKind.Stateful, FirstNode.IsInGroupIntoBatches: true };
        if (stage.Input is { Producer: ChannelUnion union } && _reshuffled.Contains(stage.Root) && HasDoFnToProtect(stage))
        {
            stage.ImpliesStableInput = true;
            NameAfterUnion(stage, union);
        }
    }

    /// <summary>
    /// A checkpoint usually holds elements for this stage, under its key. That key must not change when a stateless transform is
    /// put after the Reshuffle. A DoFn that always starts a stage keeps its own key, which earlier checkpoints have.
    /// </summary>
    private static void NameAfterUnion(StageDraft stage, ChannelUnion union)
    {
        if (stage is { Kind: StageKind.Elements, RequiresStableInput: false, FirstNode.SideInputs.Count: 0 })
        {
            stage.FirstNode = union.Node;
        }
    }

    /// <summary>
    /// Recognizes the GroupByKey that gathers a window's temporary files in Python's Write, which WriteToText uses. The steps after it
    /// cannot run twice for the same files: the first may delete the final files, and the second fails if a file has been renamed. So
    /// no checkpoint may fall here. The window's lines are stable from the GroupByKey before, and are written and renamed in one round.
    /// If that round runs again, it writes new temporary files, and renames them over the same final files.
    /// See WriteImpl in https://github.com/apache/beam/blob/master/sdks/python/apache_beam/io/iobase.py, and finalize_windowed_write in
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/io/filebasedsink.py
    /// </summary>
    private bool GathersFilesOfPythonWrite(PTransformNode groupByKey) =>
        groupByKey.IsInPythonWrite && _groupedInPythonWrite.Contains(groupByKey.Input);

    /// <summary>A stage that passes a union on as it is stands for all the union's consumers.</summary>
    private bool HasDoFnToProtect(StageDraft stage)
    {
        if (stage.FirstNode.Kind != NodeKind.Sdk)
        {
            return _readByDoFn.Contains(stage.Root);
        }

        return stage.RootConsumers.Any(LeadsToDoFn);
    }

    private void NoteOutputs(PTransformNode node)
    {
        // An SDK may mark a PCollection as bounded although it is made from an unbounded one.
        var isUnbounded = node.Kind == NodeKind.TestStream || node.MainInputs.Any(_unbounded.Contains);
        var isGrouped = node.Kind == NodeKind.GroupByKey || node.MainInputs.Any(_groupedInPythonWrite.Contains);
        foreach (var (_, output) in node.Outputs)
        {
            if (node.IsInPythonWrite && isGrouped)
            {
                _groupedInPythonWrite.Add(output);
            }

            if (isUnbounded || output.IsUnbounded)
            {
                _unbounded.Add(output);
            }
        }

        var isUnion = node.Kind is NodeKind.Flatten or NodeKind.Reshuffle;
        if ((isUnbounded && IsCheckpoint(node)) || (isUnion && node.MainInputs.Any(_reshuffled.Contains)))
        {
            _reshuffled.Add(node.Output);
        }
    }

    /// <summary>Whether the node's input reaches a DoFn without passing a GroupByKey or another point at which it is made stable.</summary>
    private bool LeadsToDoFn(PTransformNode node)
    {
        if (node.Kind == NodeKind.GroupByKey || node.CombinesGroups || IsCheckpoint(node))
        {
            return false;
        }

        var hasNoEffects = node.Kind != NodeKind.Sdk
            || node.Spec.Urn is Urns.WindowInto or Urns.Flatten or Urns.Precombine or Urns.ConvertToAccumulators or Urns.ExtractOutputs;
        if (hasNoEffects)
        {
            return node.Outputs.Exists(output => _readByDoFn.Contains(output.Collection));
        }

        return node.ParDo is not { RequiresStableInput: true };
    }

    private bool IsCheckpoint(PTransformNode node)
    {
        if (node.Kind != NodeKind.Reshuffle)
        {
            return false;
        }

        if (node.Spec.Urn == Urns.Reshuffle)
        {
            return true;
        }

        var payload = _graph.Problems.ParsePayload(RedistributePayload.Parser, node.Spec.Payload, node.Name);
        return payload is not { AllowDuplicates: true };
    }
}
