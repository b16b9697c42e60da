using Google.Protobuf.Collections;
using JobServer.Planning.Graph;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Reading;

/// <summary>
/// Makes a node of one transform for <see cref="CompositeWalker"/>, and reports the faults that can be seen in that transform alone.
/// </summary>
internal sealed class NodeReader(PipelineGraph graph)
{
    /// <param name="environment">Null if the transform names none, or one that is not in the pipeline.</param>
    /// <returns>Null if the transform does nothing. A faulty one still gets a node, so that its outputs have a producer.</returns>
    public PTransformNode? Read(string id, PTransform transform, NodeOrigin origin, SdkEnvironment? environment)
    {
        var spec = transform.Spec ?? new FunctionSpec();
        if (IsEmptyComposite(transform, spec.Urn))
        {
            return null;
        }

        var name = origin.Proto.UniqueName;
        var node = new PTransformNode(KindOf(spec.Urn), id, name, origin)
        {
            Spec = spec,
            Annotations = transform.Annotations,
            Inputs = ResolveCollections(transform.Inputs, name),
            Outputs = ResolveCollections(transform.Outputs, name),
        };

        if (node.Kind is NodeKind.Sdk or NodeKind.CombinePerKey)
        {
            node.Environment = environment;
            ReadSdkTransform(node, transform.EnvironmentId);
        }
        else
        {
            // The runner does this one itself, so an environment that cannot be started is no fault here.
            node.Environment = environment is { Fault: null } ? environment : null;
            ReadRunnerTransform(node);
        }

        return node;
    }

    private static NodeKind KindOf(string urn) => urn switch
    {
        Urns.Impulse => NodeKind.Impulse,
        Urns.TestStream => NodeKind.TestStream,
        Urns.GroupByKey => NodeKind.GroupByKey,

        // The deprecated create_view passes its input on unchanged, as a Flatten of one PCollection does.
        Urns.Flatten or Urns.CreateView => NodeKind.Flatten,
        Urns.Reshuffle or Urns.RedistributeByKey or Urns.RedistributeArbitrarily => NodeKind.Reshuffle,
        Urns.CombinePerKey => NodeKind.CombinePerKey,
        _ => NodeKind.Sdk,
    };

    private static bool IsGenericComposite(string urn) => urn is "" or Urns.PythonComposite or Urns.PythonPickledComposite;

    /// <summary>A composite with no subtransforms looks like a leaf. It either has no outputs, or returns some of its inputs.</summary>
    private static bool IsEmptyComposite(PTransform transform, string urn)
    {
        if (transform.Outputs.Count == 0)
        {
            // A primitive with no outputs still runs, for its side effects.
            return IsGenericComposite(urn);
        }

        if (urn is Urns.ParDo or Urns.GroupByKey)
        {
            return false;
        }

        return transform.Inputs.Values.ToHashSet().IsSupersetOf(transform.Outputs.Values);
    }

    /// <returns>Why no harness can run the node, or null.</returns>
    private static string? FindReasonNotRunnable(PTransformNode node, string environmentId)
    {
        var urn = node.Spec.Urn;
        if (IsGenericComposite(urn))
        {
            return "it has outputs, but neither subtransforms nor a URN that says how to make them.";
        }

        if (urn == Urns.Read)
        {
            return "it is a primitive Read, which portable runners do not run. " +
                "Remove the use_deprecated_read experiment, so that the SDK makes it a splittable DoFn.";
        }

        if (urn is Urns.Source or Urns.Sink or Urns.ExecutableStage)
        {
            return $"{urn} cannot be used here.";
        }

        if (node.Environment is not null)
        {
            return null;
        }

        if (environmentId == "")
        {
            return $"{Names.Quote(urn)} is not a transform that this runner implements, and it has no environment to run in.";
        }

        return $"its environment {Names.Quote(environmentId)} is not in the pipeline.";
    }

    private static bool HasParDoPayload(string urn) =>
        urn is Urns.ParDo
            or Urns.PairWithRestriction
            or Urns.SplitAndSizeRestrictions
            or Urns.TruncateRestrictions
            or Urns.ProcessSizedRestrictions;

    private static bool HasCombinePayload(string urn) =>
        urn is Urns.CombinePerKey
            or Urns.Precombine
            or Urns.ConvertToAccumulators
            or Urns.MergeAccumulators
            or Urns.ExtractOutputs
            or Urns.CombineGroupedValues;

    private List<TaggedPCollection> ResolveCollections(MapField<string, string> idsByTag, string transformName)
    {
        var collections = new List<TaggedPCollection>(idsByTag.Count);
        foreach (var (tag, id) in idsByTag.SortedByKey())
        {
            collections.Add(new TaggedPCollection(tag, graph.GetCollection(id, transformName)));
        }

        return collections;
    }

    private void ReadRunnerTransform(PTransformNode node)
    {
        switch (node.Kind)
        {
            case NodeKind.Impulse:
                RequireInputCount(node, 0);
                RequireOneOutput(node);
                break;
            case NodeKind.TestStream:
                graph.IsUnbounded = true;
                node.TestStream = graph.Problems.ParsePayload(TestStreamPayload.Parser, node.Spec.Payload, node.Name);
                RequireInputCount(node, 0);
                break;
            case NodeKind.Flatten:
                RequireOneOutput(node);
                break;
            case NodeKind.GroupByKey or NodeKind.Reshuffle:
                RequireInputCount(node, 1);
                RequireOneOutput(node);
                break;
        }
    }

    private void ReadSdkTransform(PTransformNode node, string environmentId)
    {
        if (FindReasonNotRunnable(node, environmentId) is { } reason)
        {
            Refuse(node, reason);
            return;
        }

        graph.RequireHarness(node.Environment!, node.Name);
        if (HasParDoPayload(node.Spec.Urn))
        {
            ReadParDo(node);
        }
        else if (HasCombinePayload(node.Spec.Urn))
        {
            ReadCombine(node);
        }
        else
        {
            // The planner need not understand any other transform. Its harness does.
            RequireInputCount(node, 1);
        }
    }

    private void ReadCombine(PTransformNode node)
    {
        var combine = graph.Problems.ParsePayload(CombinePayload.Parser, node.Spec.Payload, node.Name);
        if (combine is not null)
        {
            AddPayloadCoder(node, combine.AccumulatorCoderId);
        }

        RequireInputCount(node, 1);
        RequireOneOutput(node);
    }

    private void ReadParDo(PTransformNode node)
    {
        var parDo = graph.Problems.ParsePayload(ParDoPayload.Parser, node.Spec.Payload, node.Name);
        if (parDo is null)
        {
            return;
        }

        node.ParDo = parDo;
        if (parDo.DoFn is null)
        {
            Refuse(node, "its payload has no DoFn.");
        }
        else
        {
            node.Environment!.ObserveDoFn(parDo.DoFn.Urn);
        }

        ReadSideInputs(node, parDo);
        ReadRestriction(node, parDo);
        ReadStateSpecs(node, parDo);
        CheckTimerFamilies(node, parDo);
        RequireInputCount(node, 1);
    }

    /// <summary>A transform lists its main and side inputs together, and only its payload tells them apart.</summary>
    private void ReadSideInputs(PTransformNode node, ParDoPayload parDo)
    {
        if (parDo.SideInputs.Count == 0)
        {
            return;
        }

        var inputsByTag = node.Inputs.ToDictionary(input => input.Tag, input => input.Collection);
        node.Inputs.RemoveAll(input => parDo.SideInputs.ContainsKey(input.Tag));
        foreach (var (tag, spec) in parDo.SideInputs.SortedByKey())
        {
            if (!inputsByTag.TryGetValue(tag, out var collection))
            {
                Refuse(node, $"its side input {Names.Quote(tag)} is not among its inputs.");
                continue;
            }

            var sideInput = new SideInputReference(tag, collection, spec);
            node.SideInputs.Add(sideInput);
            CheckSideInput(node, sideInput);
        }
    }

    private void CheckSideInput(PTransformNode node, SideInputReference sideInput)
    {
        var tag = Names.Quote(sideInput.Tag);
        var accessPattern = sideInput.Spec.AccessPattern?.Urn ?? "";
        if (accessPattern is not (Urns.IterableSideInput or Urns.MultimapSideInput))
        {
            Refuse(node, $"its side input {tag} is read as {Names.Quote(accessPattern)}. Only iterables and multimaps are supported.");
        }

        var coder = sideInput.Collection.Coder;
        if (sideInput.IsMultimap && !coder.IsKv && coder != ResolvedCoder.Invalid)
        {
            Refuse(node, $"its side input {tag} is read by key, so it needs a KV coder, and has {Names.Quote(coder.Urn)}.");
        }

        if (sideInput.Spec.WindowMappingFn is null && !sideInput.Collection.Windowing.IsGlobal)
        {
            Refuse(node, $"its side input {tag} is windowed, and has no window mapping function.");
        }
    }

    private void ReadRestriction(PTransformNode node, ParDoPayload parDo)
    {
        var hasRestriction = parDo.RestrictionCoderId != "";
        if (hasRestriction)
        {
            AddPayloadCoder(node, parDo.RestrictionCoderId);
        }

        // A client that does splittable DoFn expansion itself sends the parts, each under its own URN.
        var isSplittable = hasRestriction || node.Spec.Urn != Urns.ParDo;
        if (isSplittable && node.IsStateful)
        {
            Refuse(node, "a splittable DoFn cannot have state, timers or time-sorted input.");
        }
    }

    private void ReadStateSpecs(PTransformNode node, ParDoPayload parDo)
    {
        foreach (var (stateId, state) in parDo.StateSpecs.SortedByKey())
        {
            if (state.SpecCase == StateSpec.SpecOneofCase.None)
            {
                Refuse(node, $"its state {Names.Quote(stateId)} is of a kind that this runner does not know.");
            }

            foreach (var coderId in state.CoderIds())
            {
                AddPayloadCoder(node, coderId);
            }
        }
    }

    private void CheckTimerFamilies(PTransformNode node, ParDoPayload parDo)
    {
        foreach (var (familyId, family) in parDo.TimerFamilySpecs.SortedByKey())
        {
            if (family.TimeDomain is not (TimeDomain.Types.Enum.EventTime or TimeDomain.Types.Enum.ProcessingTime))
            {
                Refuse(node, $"its timer {Names.Quote(familyId)} is in neither event time nor processing time.");
            }
        }

        var expirationFamilyId = parDo.OnWindowExpirationTimerFamilySpec;
        if (expirationFamilyId != "" && !parDo.TimerFamilySpecs.ContainsKey(expirationFamilyId))
        {
            Refuse(node, $"its window expiration timer {Names.Quote(expirationFamilyId)} is not among its timers.");
        }
    }

    private void RequireInputCount(PTransformNode node, int expected)
    {
        if (node.Inputs.Count != expected)
        {
            Refuse(node, $"it has {node.Inputs.Count} main inputs, and {Names.Quote(node.Spec.Urn)} takes {expected}.");
        }
    }

    private void RequireOneOutput(PTransformNode node)
    {
        if (node.Outputs.Count != 1)
        {
            Refuse(node, $"it has {node.Outputs.Count} outputs, and {Names.Quote(node.Spec.Urn)} gives 1.");
        }
    }

    private void AddPayloadCoder(PTransformNode node, string coderId) => node.PayloadCoders[coderId] = graph.Coders.Get(coderId, node.Name);

    private void Refuse(PTransformNode node, string problem) => graph.Problems.Add(node.Name, problem);
}
