using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Planning.Reading;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Writing;

/// <summary>The last phase of <see cref="Planner"/>: writes the fused stages out as a plan.</summary>
/// <remarks>
/// It takes two passes, because a stage's outputs are known only when all of its readers have their channels:
/// <code>
/// 1. Each stage is added, with the channels that it reads. That gives the stages upstream their outputs.
/// 2. Each stage gets its outputs and its ProcessBundleDescriptor, which has a sink for each of them.
/// </code>
/// </remarks>
internal sealed class PlanWriter
{
    /// <summary>The input channel of a stage that reads an Impulse or a TestStream.</summary>
    public const int NoInputChannel = -1;

    private const int MaxStageNameParts = 4;

    private readonly PipelineGraph _graph;
    private readonly Plan _plan;
    private readonly ChannelPlanner _channels;
    private readonly AuxiliaryDescriptors _auxiliaryDescriptors;
    private readonly CombiningDescriptors _combiningDescriptors;
    private readonly LineageWriter _lineage;
    private readonly UniqueIds _stageKeys = new();

    /// <summary>The PCollections that are in some descriptor under their own id.</summary>
    private readonly HashSet<PCollectionNode> _collectionsWithIdInUse = [];

    public PlanWriter(PipelineGraph graph)
    {
        _graph = graph;
        _lineage = new LineageWriter(graph.IsUnbounded);
        _plan = new Plan { Unbounded = graph.IsUnbounded, Lineage = _lineage.Lineage };
        _channels = new ChannelPlanner(graph, _plan);
        _auxiliaryDescriptors = new AuxiliaryDescriptors(graph, _plan);
        _combiningDescriptors = new CombiningDescriptors(graph, _auxiliaryDescriptors);
    }

    /// <param name="drafts">In dependency order. A stage's id is its index here.</param>
    public Plan Write(List<StageDraft> drafts)
    {
        foreach (var draft in drafts)
        {
            AddStage(draft);
        }

        var pagedStages = GroupPaging.Apply(drafts, _plan, _channels);
        var sdkOutputs = drafts.SelectMany(draft => draft.Nodes).SelectMany(node => node.Outputs);
        _collectionsWithIdInUse.UnionWith(sdkOutputs.Select(output => output.Collection));
        foreach (var (draft, stage) in drafts.Zip(_plan.Stages))
        {
            AddOutputsAndDescriptor(draft, stage, pagedStages.Contains(draft));
        }

        AddTestStreams(drafts);
        return _plan;
    }

    /// <summary>The windowing of what the runner reads. For a GroupByKey that is the input's, since the output's may differ.</summary>
    private static ResolvedWindowing InputWindowingOf(StageDraft draft) => (draft.Input?.Collection ?? draft.Root).Windowing;

    /// <summary>The input's strategy, changed so that a GroupByKey emits no empty pane if a CombineFn would fail on it.</summary>
    private static WindowingStrategy WindowingStrategyOf(StageDraft draft)
    {
        var windowing = InputWindowingOf(draft);
        if (draft.Kind != StageKind.Groups || windowing.IsAccumulating)
        {
            return windowing.Proto;
        }

        // The stage's own transforms include those of a lifted combiner, which are not among the submitted consumers.
        var consumers = draft.Root.Consumers.Concat(draft.RootConsumers);
        if (!consumers.Any(consumer => consumer is { CombinesGroups: true, Environment.CanCombineEmptyGroups: false }))
        {
            return windowing.Proto;
        }

        var strategy = windowing.Proto.Clone();
        strategy.OnTimeBehavior = OnTimeBehavior.Types.Enum.FireIfNonempty;
        strategy.ClosingBehavior = ClosingBehavior.Types.Enum.EmitIfNonempty;
        return strategy;
    }

    /// <summary>Names a stage after its top-level transforms, as in "Read → Parse → … → Write".</summary>
    private static string StageNameOf(List<NodeOrigin> origins)
    {
        var parts = origins.Select(origin => origin.TopLevelName).Distinct().ToList();
        if (parts.Count > MaxStageNameParts)
        {
            parts = [parts[0], parts[1], "…", parts[^1]];
        }

        return string.Join(" → ", parts);
    }

    private static ChannelKind InputChannelKindOf(StageDraft draft, ProducedCollection input) => draft.Kind switch
    {
        StageKind.Groups or StageKind.Stateful => ChannelKind.Keyed,
        StageKind.Splittable => ChannelKind.Spread,
        _ => input.Distribution,
    };

    private void AddStage(StageDraft draft)
    {
        var nodes = draft.Nodes.Prepend(draft.FirstNode);
        var origins = nodes.Select(node => node.Origin).Distinct<NodeOrigin>(ReferenceEqualityComparer.Instance).ToList();
        var stage = new Stage
        {
            Id = _plan.Stages.Count,
            Name = StageNameOf(origins),
            Key = CreateStageKey(draft),
            Kind = draft.Kind,
            InputChannel = NoInputChannel,
            Windowing = WindowingStrategyOf(draft),
            StableInput = draft.RequiresStableInput,
            ImpliedStableInput = draft.ImpliesStableInput,
        };
        _plan.Stages.Add(stage);
        _lineage.AddStage(draft);

        if (draft.Input is { } input)
        {
            stage.InputChannel = _channels.AddChannel(input, InputChannelKindOf(draft, input)).Id;
        }

        AddSideInputs(draft, stage);
        origins.AddRange(_channels.TakeNewlyCrossedUnions());
        stage.TransformIds.Add(origins.SelectMany(origin => origin.LeafIds).Distinct());

        switch (draft.Kind)
        {
            case StageKind.Groups:
                stage.Grouping = CreateGrouping(draft, stage.Id);
                break;
            case StageKind.Stateful:
                stage.Stateful = CreateStateful(draft.FirstNode);
                break;
            case StageKind.Splittable:
                stage.Splittable = CreateSplittable(draft.FirstNode, stage.Id);
                break;
        }
    }

    /// <summary>The key names the stage in checkpoints, so it comes from names that are the same when the pipeline is rebuilt.</summary>
    private string CreateStageKey(StageDraft draft)
    {
        var sharesFirstNode = draft.Kind == StageKind.TestStream && draft.FirstNode.Outputs.Count > 1;
        return _stageKeys.Create(sharesFirstNode ? draft.Root.Name : draft.FirstNode.Name);
    }

    private void AddSideInputs(StageDraft draft, Stage stage)
    {
        foreach (var node in draft.Nodes)
        {
            foreach (var (position, sideInput) in node.SideInputs.Index())
            {
                var use = new SideInputUse
                {
                    TransformId = node.Id,
                    SideInputId = sideInput.Tag,
                    Channel = _channels.GetOrAddViewChannel(draft.SideInputs[sideInput.Collection], sideInput.IsMultimap),
                };

                // In streaming, the runner must know which window of the side input an element waits for.
                if (_plan.Unbounded && !sideInput.Collection.Windowing.IsGlobal && node.Environment!.CanMapWindows)
                {
                    var descriptorId = $"stage-{stage.Id}-map-windows-{stage.SideInputs.Count}";
                    use.MapWindows = _auxiliaryDescriptors.MapWindows(descriptorId, node, sideInput);
                }

                stage.SideInputs.Add(use);
                _lineage.AddSideInput(use.Channel, node, position);
            }
        }
    }

    private Grouping CreateGrouping(StageDraft draft, int stageId)
    {
        var grouping = new Grouping { Merging = InputWindowingOf(draft).Merging };
        if (grouping.Merging == Grouping.Types.Merging.Custom)
        {
            grouping.MergeWindows = _auxiliaryDescriptors.MergeWindows($"stage-{stageId}-merge-windows", draft.FirstNode);
        }

        return grouping;
    }

    private Stateful CreateStateful(PTransformNode doFn)
    {
        var stateful = new Stateful { TransformId = doFn.Id, TimeSorted = doFn.ParDo!.RequiresTimeSortedInput };
        foreach (var (stateId, spec) in doFn.ParDo.StateSpecs.SortedByKey())
        {
            stateful.States[stateId] = CreateStateShape(doFn, spec);
        }

        return stateful;
    }

    private StateShape CreateStateShape(PTransformNode doFn, StateSpec spec)
    {
        var coders = spec.CoderIds().Select(coderId => doFn.PayloadCoders[coderId]);
        var shape = new StateShape
        {
            Signature = ResolvedCoder.ComputeSignature($"state:{(int)spec.SpecCase}", coders),
            OneValuePerKey = spec.MapSpec is not null || spec.SetSpec is not null,
        };

        if (spec.MultimapSpec is { } multimap)
        {
            // An SDK writes state with the coders that it declared, so the runner can count values only if those need no length prefix.
            var valueCoder = doFn.PayloadCoders[multimap.ValueCoderId];
            shape.Values = _graph.Coders.IsWireCoder(valueCoder) ? valueCoder.Shape : null;
        }

        return shape;
    }

    private Splittable CreateSplittable(PTransformNode process, int stageId)
    {
        // A DoFn that is unbounded per element shows only in its outputs. If it has none, its input is all that there is to go by.
        var isUnbounded = process.Outputs.Count == 0
            ? process.Input.IsUnbounded
            : process.Outputs.Exists(output => output.Collection.IsUnbounded);

        var splittable = new Splittable
        {
            TransformId = process.Id,
            Unbounded = isUnbounded,
            Finalizes = process.ParDo!.RequestsFinalization,
        };
        if (isUnbounded)
        {
            splittable.Truncate = _auxiliaryDescriptors.TruncateRestrictions($"stage-{stageId}-truncate", process);
        }

        return splittable;
    }

    private void AddOutputsAndDescriptor(StageDraft draft, Stage stage, bool pagesGroups)
    {
        var valueCoder = pagesGroups ? WithStateBackedValues(draft.SourceCoder) : draft.SourceCoder;
        var windowCoder = InputWindowingOf(draft).Coder;
        stage.InputShape = new ElementShape { Window = windowCoder.Shape, Value = valueCoder.Shape };

        var outputs = _channels.OutputsOf(draft);
        stage.Outputs.Add(outputs.Values);

        var environment = draft.HarnessEnvironment(writesOutput: outputs.Count > 0);
        if (environment is null)
        {
            return;
        }

        var builder = new DescriptorBuilder(_graph, _plan, $"stage-{stage.Id}", environment);
        builder.AddSource(draft.Root, ClaimRootId(draft.Root), valueCoder, windowCoder, draft.FirstNode.Origin);
        foreach (var node in draft.Nodes)
        {
            builder.AddNode(node);
        }

        foreach (var output in outputs.Keys)
        {
            builder.AddSink(output, output.Producer!.Origin);
        }

        stage.BundleDescriptor = builder.Descriptor;
        stage.BareWindowKeys = environment.WritesBareWindowKeys;
        stage.Grouping?.Combining = _combiningDescriptors.Build(draft, builder.Descriptor);
    }

    private ResolvedCoder WithStateBackedValues(ResolvedCoder groupCoder)
    {
        var valuesCoder = _graph.Coders.Standard(Urns.Coders.StateBackedIterable, groupCoder.ValueCoder.ElementCoder);
        return _graph.Coders.Kv(groupCoder.KeyCoder, valuesCoder);
    }

    /// <summary>
    /// Harnesses report element counts by PCollection id, so only one descriptor may use the real id, or the elements would count twice.
    /// That is the producer's descriptor, or the first reader's if the runner produces the PCollection.
    /// </summary>
    private string ClaimRootId(PCollectionNode root)
    {
        if (_collectionsWithIdInUse.Add(root))
        {
            return root.Id;
        }

        return _graph.Ids.Create($"{root.Id}/read");
    }

    private void AddTestStreams(List<StageDraft> drafts)
    {
        var testStreamStages = drafts.Index().Where(stage => stage.Item.Kind == StageKind.TestStream);
        foreach (var stagesOfNode in testStreamStages.GroupBy(stage => stage.Item.FirstNode))
        {
            var stageIds = stagesOfNode.ToDictionary(stage => stage.Item.Root, stage => stage.Index);
            _plan.TestStreams.Add(TestStreamReader.ToPlannedEvents(_graph, stagesOfNode.Key, stageIds));
        }
    }
}
