using Google.Protobuf;
using Google.Protobuf.WellKnownTypes;
using JobServer.Planning.Expansion;
using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Writing;

/// <summary>
/// Builds the descriptors through which a GroupByKey's worker runs the steps of a <see cref="StreamingCombine"/>. Only the planner's
/// thread calls it.
/// </summary>
/// <remarks>
/// A request has its real key, which a CombineFn of Go may read. So its window is the nonce that matches an answer to it. That is an
/// interval window, which every SDK can combine in, whatever windows the pipeline has.
/// </remarks>
internal sealed class CombiningDescriptors(PipelineGraph graph, AuxiliaryDescriptors auxiliaryDescriptors)
{
    private readonly CoderTable _coders = graph.Coders;
    private ResolvedWindowing? _nonceWindowing;

    /// <param name="main">The stage's own descriptor.</param>
    /// <returns>Null unless the stage starts with the GroupByKey of a streaming combine.</returns>
    public Combining? Build(StageDraft draft, BundleDescriptor main)
    {
        if (draft.FirstNode.Combine is not { } combine)
        {
            return null;
        }

        var mainId = main.ProcessBundle.Id;
        var groupCoder = draft.SourceCoder;
        var pairCoder = _coders.Kv(groupCoder.KeyCoder, groupCoder.ValueCoder.ElementCoder);
        var combining = new Combining
        {
            TransformId = combine.Merge.Id,
            MergeAccumulators = BuildStep($"{mainId}-merge-accumulators", Urns.MergeAccumulators, combine.Merge, groupCoder, pairCoder),
        };
        if (combine.Replaced is not { } replaced)
        {
            return combining;
        }

        var inputCoder = _coders.WireCoderOf(draft.FirstNode.Input.Coder);
        combining.Precombine = BuildStep($"{mainId}-precombine", Urns.Precombine, combine.Merge, inputCoder, pairCoder);
        combining.AccumulatorSignature = combine.AccumulatorCoder.Signature;
        if (!draft.FirstNode.Input.Windowing.IsAccumulating && replaced.Environment!.CanCombineEmptyGroups)
        {
            combining.EmptyPanes = WithSubmittedCombine($"{mainId}-empty-panes", main, combine.Merge, replaced);
        }

        return combining;
    }

    /// <summary>
    /// A copy of the stage's descriptor that has the submitted transform in place of Merge and ExtractOutputs. No step of a combine makes
    /// an accumulator without an input, and many CombineFns cannot merge no accumulators, so only that transform can take an empty pane.
    /// </summary>
    private static BundleDescriptor WithSubmittedCombine(string id, BundleDescriptor main, PTransformNode merge, PTransformNode replaced)
    {
        var copy = main.Clone();
        var processBundle = copy.ProcessBundle;
        var groupsId = processBundle.Transforms[merge.Id].Inputs.Values.Single();
        processBundle.Id = id;
        processBundle.Transforms.Remove(merge.Id);
        processBundle.Pcollections.Remove(merge.Output.Id);

        // ExtractOutputs has the id of the transform that it replaced.
        var transform = processBundle.Transforms[replaced.Id];
        transform.Spec = replaced.Spec;
        transform.Inputs.Clear();
        transform.Inputs[replaced.Inputs[0].Tag] = groupsId;
        transform.Outputs.Clear();
        transform.Outputs[replaced.Outputs[0].Tag] = replaced.Output.Id;
        return copy;
    }

    /// <summary>The step has the id and name of the stage's Merge, so that its metrics and errors are the combine's.</summary>
    private BundleDescriptor BuildStep(string id, string urn, PTransformNode merge, ResolvedCoder inputCoder, ResolvedCoder outputCoder)
    {
        var node = new PTransformNode(NodeKind.Sdk, merge.Id, merge.Name, merge.Origin)
        {
            Spec = new FunctionSpec { Urn = urn, Payload = merge.Spec.Payload },
            Environment = merge.Environment,
            Annotations = merge.Annotations,
            PayloadCoders = merge.PayloadCoders,
            Inputs = [CollectionWithNonces($"{id}.in", inputCoder)],
            Outputs = [CollectionWithNonces($"{id}.out", outputCoder)],
        };
        return auxiliaryDescriptors.Build(id, node);
    }

    private TaggedPCollection CollectionWithNonces(string name, ResolvedCoder coder)
    {
        _nonceWindowing ??= CreateNonceWindowing();
        return TaggedPCollection.Only(new PCollectionNode(graph.Ids.Create(name), name, coder, _nonceWindowing, isUnbounded: false));
    }

    private ResolvedWindowing CreateNonceWindowing()
    {
        var oneMillisecond = new FixedWindowsPayload { Size = Duration.FromTimeSpan(TimeSpan.FromMilliseconds(1)), Offset = new() };
        var strategy = graph.GlobalWindowing.Proto.Clone();
        strategy.WindowFn = new FunctionSpec { Urn = Urns.FixedWindows, Payload = oneMillisecond.ToByteString() };
        var windowCoder = _coders.Standard(Urns.Coders.IntervalWindow);
        return new ResolvedWindowing(graph.Ids.Create("runner-nonce-windows"), strategy, windowCoder, environment: null);
    }
}
