using JobServer.Planning.Graph;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Fusion;

/// <summary>Chooses the executable stage of each transform that an SDK harness runs, for <see cref="Fuser"/>.</summary>
/// <remarks>
/// The first of these that applies decides:
/// <code>
/// 1. SplitAndSize stays with its PairWithRestriction.
/// 2. A DoFn whose input the runner must handle starts a stage, and is the only consumer of that stage's input.
/// 3. Producer-consumer fusion: the transform joins the stage that produces its input.
/// 4. Sibling fusion: it joins a stage that already reads its input from a channel.
/// 5. It starts a stage, which later siblings may join.
/// </code>
/// </remarks>
internal sealed class SdkTransformFuser(PipelineGraph graph, StageGraph stages)
{
    private readonly Dictionary<(PCollectionNode Input, SdkEnvironment Environment), StageDraft> _siblingStages = [];
    private readonly HashSet<(StageDraft Stage, PTransformNode Expand)> _coGbkExpandCopies = [];

    public void Add(PTransformNode node)
    {
        if (IsGoCoGbkExpand(node))
        {
            // Each of its consumers adds a copy of it.
            return;
        }

        var producer = node.Input.Producer!;
        if (!IsGoCoGbkExpand(producer))
        {
            stages.FuseInto(ChooseStage(node, node.Input), node);
            return;
        }

        var stage = ChooseStage(node, producer.Input);
        if (_coGbkExpandCopies.Add((stage, producer)))
        {
            stage.Nodes.Add(producer);
        }

        stages.FuseInto(stage, node);
    }

    /// <summary>
    /// Recognizes the last transform of Go's CoGroupByKey. Its output has no encoding and cannot cross a fusion break, so it runs in the
    /// stage of each of its consumers.
    /// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/graphx/cogbk.go
    /// </summary>
    private static bool IsGoCoGbkExpand(PTransformNode node)
    {
        var isPlainParDo = node is { Kind: NodeKind.Sdk, Spec.Urn: Urns.ParDo, Outputs.Count: 1, SideInputs.Count: 0, IsStateful: false };
        return isPlainParDo && node.Input.Coder.IsEncodable && !node.Output.Coder.IsEncodable;
    }

    /// <summary>All three parts of a splittable DoFn carry its payload, but only the last one runs the code that needs this.</summary>
    private static bool RequiresStableInput(PTransformNode node) =>
        node.ParDo is { RequiresStableInput: true } && node.Spec.Urn is Urns.ParDo or Urns.ProcessSizedRestrictions;

    private static StageKind KindOfStageStartedBy(PTransformNode node)
    {
        if (node.IsStateful)
        {
            return StageKind.Stateful;
        }

        return node.Spec.Urn == Urns.ProcessSizedRestrictions ? StageKind.Splittable : StageKind.Elements;
    }

    private StageDraft ChooseStage(PTransformNode node, PCollectionNode input)
    {
        if (node.AlwaysFusesWithProducer)
        {
            return (StageDraft)stages.ProducerOf(input);
        }

        if (NeedsFusionBreak(node))
        {
            var ownStage = stages.AddReadingStage(KindOfStageStartedBy(node), node, input);
            ownStage.RequiresStableInput = RequiresStableInput(node);
            return ownStage;
        }

        if (stages.ProducerOf(input) is StageDraft producerStage && CanFuse(producerStage, node))
        {
            return producerStage;
        }

        var siblingKey = (input, node.Environment!);
        if (_siblingStages.TryGetValue(siblingKey, out var siblingStage) && CanFuse(siblingStage, node))
        {
            return siblingStage;
        }

        var newStage = stages.AddReadingStage(StageKind.Elements, node, input);
        _siblingStages[siblingKey] = newStage;
        return newStage;
    }

    /// <summary>
    /// Whether the runner must handle a DoFn's input: to partition it by key, to divide its restrictions, to make it stable, or to push
    /// it back until a side input is ready.
    /// </summary>
    private bool NeedsFusionBreak(PTransformNode node) =>
        node.IsStateful
        || node.Spec.Urn == Urns.ProcessSizedRestrictions
        || RequiresStableInput(node)
        || (graph.IsUnbounded && node.SideInputs.Count > 0);

    private bool CanFuse(StageDraft stage, PTransformNode node) =>
        stage.CanRunIn(node.Environment!) && !MayWaitForItself(stage, node);

    /// <summary>Whether one of the node's side inputs may depend on the stage, which could then never start.</summary>
    private bool MayWaitForItself(StageDraft stage, PTransformNode node)
    {
        var newDependencies = new HashSet<CollectionProducer>();
        foreach (var sideInput in node.SideInputs)
        {
            if (!stage.SideInputs.ContainsKey(sideInput.Collection))
            {
                newDependencies.Add(stages.ProducerOf(sideInput.Collection));
            }
        }

        return newDependencies.Count > 0 && stage.MayReachAnyOf(newDependencies);
    }
}
