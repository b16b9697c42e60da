using Google.Protobuf;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Writing;

/// <summary>
/// Builds one ProcessBundleDescriptor, with every component that its transforms refer to. Add the source first, then the nodes with
/// producers before consumers, and then the sinks. The addresses of the Fn API's services are left blank for the worker to fill in.
/// </summary>
/// <remarks>
/// The runner must know where each value of an ordered list state ends. Java and Python put a length before it without being asked,
/// while Go writes what the spec's coder says, so that coder is given a length prefix.
/// https://github.com/apache/beam/blob/master/sdks/java/harness/src/main/java/org/apache/beam/fn/harness/state/OrderedListUserState.java
/// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/runners/worker/bundle_processor.py
/// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/exec/translate.go
/// </remarks>
internal sealed class DescriptorBuilder
{
    private readonly PipelineGraph _graph;
    private readonly CoderTable _coders;
    private readonly Plan _plan;
    private readonly ProcessBundleDescriptor _processBundle;
    private readonly Dictionary<PCollectionNode, string> _sideInputIds = [];
    private PCollectionNode? _root;
    private string _rootId = "";

    /// <param name="plan">It receives the environment, and the origin of each transform that is added.</param>
    public DescriptorBuilder(PipelineGraph graph, Plan plan, string id, SdkEnvironment environment)
    {
        _graph = graph;
        _coders = graph.Coders;
        _plan = plan;
        _processBundle = new ProcessBundleDescriptor
        {
            Id = id,
            StateApiServiceDescriptor = new ApiServiceDescriptor(),
            Environments = { [environment.Id] = environment.Summary },
        };
        Descriptor = new BundleDescriptor { EnvironmentId = environment.Id, ProcessBundle = _processBundle };

        plan.Environments[environment.Id] = environment.Proto;
        plan.Sdks[environment.Id] = environment.Sdk;
    }

    public BundleDescriptor Descriptor { get; }

    /// <param name="rootId">The id that <paramref name="root"/> has in this descriptor.</param>
    public void AddSource(PCollectionNode root, string rootId, ResolvedCoder valueCoder, ResolvedCoder windowCoder, NodeOrigin origin)
    {
        _root = root;
        _rootId = rootId;

        // A harness encodes state keys and residuals with the PCollection's coder, and not the port's. The runner must read those too.
        AddCollection(rootId, root, _coders.WireCoderOf(root.Coder));

        Descriptor.SourceId = _graph.Ids.Create($"{_processBundle.Id}-source");
        var source = CreatePort(Urns.Source, "Source", valueCoder, windowCoder, origin);
        source.Outputs[TaggedPCollection.FirstTag] = rootId;
        AddTransform(Descriptor.SourceId, source, origin);
    }

    public void AddSink(PCollectionNode collection, NodeOrigin origin)
    {
        var id = _graph.Ids.Create($"{_processBundle.Id}-sink-{Descriptor.SinkIds.Count}");
        Descriptor.SinkIds.Add(id);

        var sink = CreatePort(Urns.Sink, "Sink", _coders.WireCoderOf(collection.Coder), collection.Windowing.Coder, origin);
        sink.Inputs[TaggedPCollection.FirstTag] = IdOf(collection);
        AddTransform(id, sink, origin);
    }

    public void AddNode(PTransformNode node)
    {
        var spec = node.IsStateful ? AddStateAndTimers(node) : node.Spec;
        var transform = new PTransform
        {
            UniqueName = node.Name,
            Spec = PythonSideInputs.WithRefreshing(node, spec),
            EnvironmentId = Descriptor.EnvironmentId,
        };
        if (node.Annotations is { Count: > 0 })
        {
            transform.Annotations.Add(node.Annotations);
        }

        foreach (var (tag, input) in node.Inputs)
        {
            transform.Inputs[tag] = IdOf(input);
        }

        foreach (var sideInput in node.SideInputs)
        {
            transform.Inputs[sideInput.Tag] = GetOrAddSideInput(sideInput.Collection);
        }

        foreach (var (tag, output) in node.Outputs)
        {
            // An output keeps the coder that it was submitted with, since a harness may look in it for a schema.
            transform.Outputs[tag] = output.Id;
            AddCollection(output.Id, output, output.Coder);
        }

        foreach (var coder in node.PayloadCoders.Values)
        {
            AddCoder(coder);
        }

        AddTransform(node.Id, transform, node.Origin);
    }

    private string IdOf(PCollectionNode collection) => collection == _root ? _rootId : collection.Id;

    /// <summary>
    /// A side input gets a PCollection of its own in the descriptor, because it needs the wire coder, and the same PCollection may be a
    /// main input here too.
    /// </summary>
    private string GetOrAddSideInput(PCollectionNode collection)
    {
        if (!_sideInputIds.TryGetValue(collection, out var id))
        {
            id = _graph.Ids.Create($"{collection.Id}/view");
            _sideInputIds[collection] = id;
            AddCollection(id, collection, _coders.WireCoderOf(collection.Coder));
        }

        return id;
    }

    /// <returns>The DoFn's spec, changed so that the harness writes timers and ordered lists in encodings that the runner reads.</returns>
    private FunctionSpec AddStateAndTimers(PTransformNode doFn)
    {
        var payload = doFn.ParDo!.Clone();
        foreach (var (familyId, family) in payload.TimerFamilySpecs.SortedByKey())
        {
            var keyCoder = _coders.WireCoderOf(doFn.Input.Coder).KeyCoder;
            var timerCoder = _coders.Standard(Urns.Coders.Timer, keyCoder, doFn.Input.Windowing.Coder);
            AddCoder(timerCoder);
            family.TimerFamilyCoderId = timerCoder.Id;

            _processBundle.TimerApiServiceDescriptor = new ApiServiceDescriptor();
            Descriptor.TimerFamilies.Add(new TimerFamily
            {
                TransformId = doFn.Id,
                FamilyId = familyId,
                Domain = family.TimeDomain,
                OnWindowExpiration = familyId != "" && familyId == payload.OnWindowExpirationTimerFamilySpec,
            });
        }

        foreach (var state in payload.StateSpecs.Values)
        {
            if (state.OrderedListSpec is { } orderedList)
            {
                var elementCoder = _coders.LengthPrefixed(doFn.PayloadCoders[orderedList.ElementCoderId]);
                AddCoder(elementCoder);
                orderedList.ElementCoderId = elementCoder.Id;
            }
        }

        return new FunctionSpec { Urn = doFn.Spec.Urn, Payload = payload.ToByteString() };
    }

    /// <summary>Makes a source or a sink: a transform through which the harness exchanges elements with the runner.</summary>
    private PTransform CreatePort(string urn, string role, ResolvedCoder valueCoder, ResolvedCoder windowCoder, NodeOrigin origin)
    {
        var coder = _coders.Standard(Urns.Coders.WindowedValue, valueCoder, windowCoder);
        AddCoder(coder);
        var port = new RemoteGrpcPort { ApiServiceDescriptor = new ApiServiceDescriptor(), CoderId = coder.Id };

        // The name is that of the user's transform, because Python quotes it when an element cannot be encoded.
        return new PTransform
        {
            UniqueName = Names.Child(origin.Proto.UniqueName, role),
            Spec = new FunctionSpec { Urn = urn, Payload = port.ToByteString() },
        };
    }

    private void AddTransform(string id, PTransform transform, NodeOrigin origin)
    {
        _processBundle.Transforms[id] = transform;
        _plan.Origins[id] = origin.Proto;
    }

    private void AddCollection(string id, PCollectionNode collection, ResolvedCoder coder)
    {
        AddCoder(collection.Windowing.Coder);
        AddCoder(coder);
        _processBundle.WindowingStrategies[collection.Windowing.Id] = collection.Windowing.Proto;
        _processBundle.Pcollections[id] = new PCollection
        {
            UniqueName = collection.Name,
            CoderId = coder.Id,
            WindowingStrategyId = collection.Windowing.Id,
            IsBounded = collection.IsUnbounded ? IsBounded.Types.Enum.Unbounded : IsBounded.Types.Enum.Bounded,
        };
    }

    private void AddCoder(ResolvedCoder coder)
    {
        if (!_processBundle.Coders.TryAdd(coder.Id, coder.Proto))
        {
            return;
        }

        foreach (var component in coder.Components)
        {
            AddCoder(component);
        }
    }
}
