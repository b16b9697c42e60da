using Google.Protobuf;
using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Writing;

/// <summary>Builds one descriptor, with every component that its transforms refer to.</summary>
internal sealed class ProgramBuilder
{
    private readonly PipelineGraph _graph;
    private readonly Plan _plan;
    private readonly ProcessBundleDescriptor _bundle;
    private readonly Dictionary<Collection, string> _viewIds = [];
    private (Collection Collection, string Id) _root;

    public ProgramBuilder(PipelineGraph graph, Plan plan, string id, SdkEnvironment environment)
    {
        _graph = graph;
        _plan = plan;
        _bundle = new ProcessBundleDescriptor
        {
            Id = id,
            StateApiServiceDescriptor = new ApiServiceDescriptor(),
            Environments = { [environment.Id] = environment.Summary },
        };
        BundleDescriptor = new BundleDescriptor { EnvironmentId = environment.Id, ProcessBundle = _bundle };
        plan.Environments[environment.Id] = environment.Proto;
        plan.Sdks[environment.Id] = environment.Sdk;
    }

    public BundleDescriptor BundleDescriptor { get; }

    /// <param name="rootId">The id of the root in this descriptor.</param>
    public void AddSource(Collection root, string rootId, CoderRef value, CoderRef window, Origin origin)
    {
        // State keys and residuals are encoded with the collection's coder, not the port's.
        _root = (root, rootId);
        AddCollection(rootId, root, _graph.Coders.Wire(root.Coder));
        BundleDescriptor.SourceId = _graph.Ids.Fresh($"{_bundle.Id}-source");
        AddPort(BundleDescriptor.SourceId, Urns.Source, "Source", value, window, origin).Outputs[Expansion.Tag] = rootId;
    }

    public void AddSink(Collection collection, Origin origin)
    {
        var id = _graph.Ids.Fresh($"{_bundle.Id}-sink-{BundleDescriptor.SinkIds.Count}");
        BundleDescriptor.SinkIds.Add(id);
        AddPort(id, Urns.Sink, "Sink", _graph.Coders.Wire(collection.Coder), collection.Windowing.Coder, origin).Inputs[Expansion.Tag] = IdOf(collection);
    }

    public void AddNode(Node node)
    {
        var transform = new PTransform
        {
            UniqueName = node.Name,
            Spec = PythonSideInputs.WithRefreshing(node, node.IsStateful ? StatefulSpec(node) : node.Spec),
            EnvironmentId = BundleDescriptor.EnvironmentId,
        };
        if (node.Annotations is { Count: > 0 })
        {
            transform.Annotations.Add(node.Annotations);
        }

        node.Inputs.ForEach(edge => transform.Inputs[edge.Tag] = IdOf(edge.Collection));
        node.SideInputs.ForEach(side => transform.Inputs[side.Tag] = ViewId(side.Collection));
        foreach (var (tag, output) in node.Outputs)
        {
            transform.Outputs[tag] = output.Id;
            AddCollection(output.Id, output, output.Coder);
        }

        foreach (var coder in node.PayloadCoders.Values)
        {
            AddCoder(coder);
        }

        AddTransform(node.Id, transform, node.Origin);
    }

    private string IdOf(Collection collection) => collection == _root.Collection ? _root.Id : collection.Id;

    /// <summary>A side input is a collection apart, as it has the wire's coder and may be a main input here too.</summary>
    private string ViewId(Collection collection)
    {
        if (!_viewIds.TryGetValue(collection, out var id))
        {
            _viewIds[collection] = id = _graph.Ids.Fresh($"{collection.Id}/view");
            AddCollection(id, collection, _graph.Coders.Wire(collection.Coder));
        }

        return id;
    }

    /// <summary>Declares the DoFn's timers, and has it write what the runner must read in encodings that it can.</summary>
    private FunctionSpec StatefulSpec(Node node)
    {
        var coders = _graph.Coders;
        var payload = node.ParDo!.Clone();
        foreach (var (id, family) in payload.TimerFamilySpecs.Sorted())
        {
            family.TimerFamilyCoderId = AddCoder(coders.Make(Urns.Coders.Timer, coders.Wire(node.Input.Coder).Parts[0], node.Input.Windowing.Coder));
            _bundle.TimerApiServiceDescriptor = new ApiServiceDescriptor();
            BundleDescriptor.TimerFamilies.Add(new TimerFamily
            {
                TransformId = node.Id,
                FamilyId = id,
                Domain = family.TimeDomain,
                OnWindowExpiration = id != "" && id == payload.OnWindowExpirationTimerFamilySpec,
            });
        }

        // Java and Python put a length before an ordered list's values unasked. Go does as the spec says.
        foreach (var list in payload.StateSpecs.Values.Select(state => state.OrderedListSpec).Where(list => list is not null))
        {
            list.ElementCoderId = AddCoder(coders.LengthPrefixed(node.PayloadCoders[list.ElementCoderId]));
        }

        return new FunctionSpec { Urn = node.Spec.Urn, Payload = payload.ToByteString() };
    }

    private PTransform AddPort(string id, string urn, string role, CoderRef value, CoderRef window, Origin origin)
    {
        var port = new RemoteGrpcPort
        {
            ApiServiceDescriptor = new ApiServiceDescriptor(),
            CoderId = AddCoder(_graph.Coders.Make(Urns.Coders.WindowedValue, value, window)),
        };

        // Python quotes this name when an element cannot be encoded.
        var transform = new PTransform { UniqueName = Text.Under(origin.Proto.UniqueName, role), Spec = new FunctionSpec { Urn = urn, Payload = port.ToByteString() } };
        AddTransform(id, transform, origin);
        return transform;
    }

    private void AddTransform(string id, PTransform transform, Origin origin)
    {
        _bundle.Transforms[id] = transform;
        _plan.Origins[id] = origin.Proto;
    }

    private void AddCollection(string id, Collection collection, CoderRef coder)
    {
        AddCoder(collection.Windowing.Coder);
        _bundle.WindowingStrategies[collection.Windowing.Id] = collection.Windowing.Proto;
        _bundle.Pcollections[id] = new PCollection
        {
            UniqueName = collection.Name,
            CoderId = AddCoder(coder),
            WindowingStrategyId = collection.Windowing.Id,
            IsBounded = collection.Unbounded ? IsBounded.Types.Enum.Unbounded : IsBounded.Types.Enum.Bounded,
        };
    }

    private string AddCoder(CoderRef coder)
    {
        if (_bundle.Coders.TryAdd(coder.Id, coder.Proto))
        {
            Array.ForEach(coder.Parts, part => AddCoder(part));
        }

        return coder.Id;
    }
}
