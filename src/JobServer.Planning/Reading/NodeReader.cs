using JobServer.Planning.Graph;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Reading;

/// <summary>Makes a node of one transform, and reports what is wrong with it alone.</summary>
internal sealed class NodeReader(PipelineGraph graph)
{
    /// <summary>The ids of the coders that a state spec names.</summary>
    public static string[] CoderIds(StateSpec state) => state.SpecCase switch
    {
        StateSpec.SpecOneofCase.ReadModifyWriteSpec => [state.ReadModifyWriteSpec.CoderId],
        StateSpec.SpecOneofCase.BagSpec => [state.BagSpec.ElementCoderId],
        StateSpec.SpecOneofCase.CombiningSpec => [state.CombiningSpec.AccumulatorCoderId],
        StateSpec.SpecOneofCase.MapSpec => [state.MapSpec.KeyCoderId, state.MapSpec.ValueCoderId],
        StateSpec.SpecOneofCase.MultimapSpec => [state.MultimapSpec.KeyCoderId, state.MultimapSpec.ValueCoderId],
        StateSpec.SpecOneofCase.SetSpec => [state.SetSpec.ElementCoderId],
        StateSpec.SpecOneofCase.OrderedListSpec => [state.OrderedListSpec.ElementCoderId],
        _ => [],
    };

    /// <returns>Null if the transform does nothing.</returns>
    public Node? Read(string id, PTransform transform, Origin origin, SdkEnvironment? environment)
    {
        var spec = transform.Spec ?? new FunctionSpec();
        if (DoesNothing(transform, spec.Urn))
        {
            return null;
        }

        var name = origin.Proto.UniqueName;
        var node = new Node(KindOf(spec.Urn), id, name, origin)
        {
            Spec = spec,
            Annotations = transform.Annotations,
            Inputs = Edges(transform.Inputs, name),
            Outputs = Edges(transform.Outputs, name),
        };
        if (node.Kind is NodeKind.Sdk or NodeKind.Combine)
        {
            node.Environment = environment;
            ReadForSdk(node, transform.EnvironmentId);
            return node;
        }

        node.Environment = environment is { Fault: null } ? environment : null;
        if (node.Kind == NodeKind.TestStream)
        {
            graph.Unbounded = true;
            node.TestStream = graph.Problems.Parse(TestStreamPayload.Parser, spec.Payload, name);
        }

        CheckCounts(node, node.Kind switch { NodeKind.Flatten => null, NodeKind.Impulse or NodeKind.TestStream => 0, _ => 1 }, node.Kind == NodeKind.TestStream ? null : 1);
        return node;
    }

    private static NodeKind KindOf(string urn) => urn switch
    {
        Urns.Impulse => NodeKind.Impulse,
        Urns.TestStream => NodeKind.TestStream,
        Urns.GroupByKey => NodeKind.Group,
        Urns.Flatten or Urns.CreateView => NodeKind.Flatten,
        Urns.Reshuffle or Urns.RedistributeByKey or Urns.RedistributeArbitrarily => NodeKind.Reshuffle,
        Urns.CombinePerKey => NodeKind.Combine,
        _ => NodeKind.Sdk,
    };

    /// <summary>An empty composite hands its inputs back, or has no outputs. A primitive with no outputs runs for its effects.</summary>
    private static bool DoesNothing(PTransform transform, string urn) => transform.Outputs.Count > 0
        ? urn is not (Urns.ParDo or Urns.GroupByKey) && transform.Inputs.Count > 0 && transform.Inputs.Values.ToHashSet().IsSupersetOf(transform.Outputs.Values)
        : urn is "" or Urns.PythonComposite or Urns.PythonPickledComposite;

    private List<Edge> Edges(IDictionary<string, string> ids, string name) =>
        [.. ids.Sorted().Select(entry => new Edge(entry.Key, graph.GetCollection(entry.Value, name)))];

    private void CheckCounts(Node node, int? inputs, int? outputs)
    {
        if (inputs is not null && node.Inputs.Count != inputs)
        {
            Refuse(node, $"it has {node.Inputs.Count} main inputs, and {Problems.Quote(node.Spec.Urn)} takes {inputs}.");
        }

        if (outputs is not null && node.Outputs.Count != outputs)
        {
            Refuse(node, $"it has {node.Outputs.Count} outputs, and {Problems.Quote(node.Spec.Urn)} gives {outputs}.");
        }
    }

    private void ReadForSdk(Node node, string environmentId)
    {
        var urn = node.Spec.Urn;
        var unrunnable = urn switch
        {
            "" or Urns.PythonComposite or Urns.PythonPickledComposite => "it has outputs, but neither subtransforms nor a URN that says how to make them.",
            Urns.Read => "it is a primitive Read, which portable runners do not run. Remove the use_deprecated_read experiment, so that the SDK makes it a splittable DoFn.",
            Urns.Source or Urns.Sink or Urns.ExecutableStage => $"{urn} cannot be used here.",
            _ when node.Environment is not null => null,
            _ when environmentId == "" => $"{Problems.Quote(urn)} is not a transform that this runner implements, and it has no environment to run in.",
            _ => $"its environment {Problems.Quote(environmentId)} is not in the pipeline.",
        };
        if (unrunnable is not null)
        {
            Refuse(node, unrunnable);
            return;
        }

        graph.Require(node.Environment!, node.Name);
        switch (urn)
        {
            case Urns.ParDo or Urns.PairWithRestriction or Urns.SplitAndSize or Urns.Truncate or Urns.ProcessSized:
                if (graph.Problems.Parse(ParDoPayload.Parser, node.Spec.Payload, node.Name) is { } parDo)
                {
                    ReadParDo(node, parDo);
                    CheckCounts(node, 1, null);
                }

                break;
            case Urns.CombinePerKey or Urns.Precombine or Urns.ConvertToAccumulators or Urns.MergeAccumulators or Urns.ExtractOutputs or Urns.CombineGroupedValues:
                if (graph.Problems.Parse(CombinePayload.Parser, node.Spec.Payload, node.Name) is { } combine)
                {
                    UseCoder(node, combine.AccumulatorCoderId);
                }

                CheckCounts(node, 1, 1);
                break;
            default:
                CheckCounts(node, 1, null);
                break;
        }
    }

    private void ReadParDo(Node node, ParDoPayload parDo)
    {
        node.ParDo = parDo;
        if (parDo.DoFn is null)
        {
            Refuse(node, "its payload has no DoFn.");
        }

        node.Environment!.Observe(parDo.DoFn?.Urn ?? "");
        ReadSideInputs(node, parDo);
        if (parDo.RestrictionCoderId != "")
        {
            UseCoder(node, parDo.RestrictionCoderId);
        }

        if (node.IsStateful && (parDo.RestrictionCoderId != "" || node.Spec.Urn != Urns.ParDo))
        {
            Refuse(node, "a splittable DoFn cannot have state, timers or time-sorted input.");
        }

        foreach (var (id, state) in parDo.StateSpecs.Sorted())
        {
            if (state.SpecCase == StateSpec.SpecOneofCase.None)
            {
                Refuse(node, $"its state {Problems.Quote(id)} is of a kind that this runner does not know.");
            }

            Array.ForEach(CoderIds(state), coderId => UseCoder(node, coderId));
        }

        foreach (var (id, family) in parDo.TimerFamilySpecs.Sorted())
        {
            if (family.TimeDomain is not (TimeDomain.Types.Enum.EventTime or TimeDomain.Types.Enum.ProcessingTime))
            {
                Refuse(node, $"its timer {Problems.Quote(id)} is in neither event time nor processing time.");
            }
        }

        if (parDo.OnWindowExpirationTimerFamilySpec is { Length: > 0 } expiry && !parDo.TimerFamilySpecs.ContainsKey(expiry))
        {
            Refuse(node, $"its window expiration timer {Problems.Quote(expiry)} is not among its timers.");
        }
    }

    private void ReadSideInputs(Node node, ParDoPayload parDo)
    {
        if (parDo.SideInputs.Count == 0)
        {
            return;
        }

        var inputs = node.Inputs.ToDictionary(edge => edge.Tag, edge => edge.Collection);
        node.Inputs.RemoveAll(edge => parDo.SideInputs.ContainsKey(edge.Tag));
        foreach (var (tag, spec) in parDo.SideInputs.Sorted())
        {
            if (!inputs.TryGetValue(tag, out var collection))
            {
                Refuse(node, $"its side input {Problems.Quote(tag)} is not among its inputs.");
                continue;
            }

            var side = new SideInputEdge(tag, collection, spec);
            node.SideInputs.Add(side);
            if (spec.AccessPattern?.Urn is not (Urns.IterableSideInput or Urns.MultimapSideInput))
            {
                Refuse(node, $"its side input {Problems.Quote(tag)} is read as {Problems.Quote(spec.AccessPattern?.Urn ?? "")}. Only iterables and multimaps are supported.");
            }
            else if (side.IsMultimap && !collection.Coder.IsKv && collection.Coder != CoderRef.Broken)
            {
                Refuse(node, $"its side input {Problems.Quote(tag)} is read by key, so it needs a KV coder, and has {Problems.Quote(collection.Coder.Urn)}.");
            }

            if (spec.WindowMappingFn is null && !collection.Windowing.IsGlobal)
            {
                Refuse(node, $"its side input {Problems.Quote(tag)} is windowed, and has no window mapping function.");
            }
        }
    }

    private void UseCoder(Node node, string id) => node.PayloadCoders[id] = graph.Coders.Get(id, node.Name);

    private void Refuse(Node node, string problem) => graph.Problems.Add(node.Name, problem);
}
