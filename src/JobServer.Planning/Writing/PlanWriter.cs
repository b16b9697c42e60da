using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Planning.Reading;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using ChannelKind = JobServer.Protocol.Channel.Types.Kind;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Writing;

/// <summary>Writes fused stages out as a plan.</summary>
internal sealed class PlanWriter
{
    private const int MaxNames = 4;

    private readonly PipelineGraph _graph;
    private readonly Plan _plan;
    private readonly ChannelPlanner _channels;
    private readonly HelperPrograms _helpers;
    private readonly IdSource _keys = new();
    private readonly HashSet<Collection> _counted = [];

    public PlanWriter(PipelineGraph graph)
    {
        _graph = graph;
        _plan = new Plan { Unbounded = graph.Unbounded };
        _channels = new ChannelPlanner(graph, _plan);
        _helpers = new HelperPrograms(graph, _plan);
    }

    public Plan Write(List<StageDraft> drafts)
    {
        _counted.UnionWith(drafts.SelectMany(draft => draft.Nodes).SelectMany(node => node.Outputs).Select(edge => edge.Collection));
        drafts.ForEach(AddStage);
        var paging = new GroupPaging(drafts, _plan, _channels);
        foreach (var (draft, stage) in drafts.Zip(_plan.Stages))
        {
            AddProgram(draft, stage, paging.IsPaged(draft));
        }

        foreach (var outputs in drafts.Index().Where(entry => entry.Item.Kind == Kind.TestStream).GroupBy(entry => entry.Item.Starter))
        {
            var stages = outputs.ToDictionary(entry => entry.Item.Root, entry => entry.Index);
            _plan.TestStreams.Add(TestStreams.Script(_graph, outputs.Key, output => stages[output]));
        }

        return _plan;
    }

    /// <summary>The strategy of what the runner reads, which a GroupByKey does not pass on unchanged.</summary>
    private static Windowing WindowingOf(StageDraft draft) => (draft.Input?.Collection ?? draft.Root).Windowing;

    /// <summary>A GroupByKey emits no empty pane if a CombineFn would fail on it.</summary>
    private static WindowingStrategy StrategyOf(StageDraft draft)
    {
        var strategy = WindowingOf(draft).Proto;
        if (draft.Kind != Kind.Groups || strategy.AccumulationMode == AccumulationMode.Types.Enum.Accumulating)
        {
            return strategy;
        }

        var readers = draft.Root.Consumers.Concat(draft.NodesThatReadRoot);
        if (!readers.Any(reader => reader is { CombinesGroups: true, Environment.CombinesEmptyGroups: false }))
        {
            return strategy;
        }

        strategy = strategy.Clone();
        strategy.OnTimeBehavior = OnTimeBehavior.Types.Enum.FireIfNonempty;
        strategy.ClosingBehavior = ClosingBehavior.Types.Enum.EmitIfNonempty;
        return strategy;
    }

    private static string Name(IEnumerable<Origin> origins)
    {
        var names = origins.Select(origin => origin.TopName).Distinct().ToList();
        if (names.Count > MaxNames)
        {
            names = [.. names.Take(MaxNames - 2), "…", names[^1]];
        }

        return string.Join(" → ", names);
    }

    private void AddStage(StageDraft draft)
    {
        var starter = draft.Starter;
        List<Origin> origins = [.. draft.Nodes.Prepend(starter).Select(node => node.Origin).Distinct<Origin>(ReferenceEqualityComparer.Instance)];
        var stage = new Stage
        {
            Id = _plan.Stages.Count,
            Name = Name(origins),
            Key = _keys.Fresh(starter.Outputs.Count > 1 && draft.Kind == Kind.TestStream ? draft.Root.Name : starter.Name),
            Kind = draft.Kind,
            InputChannel = draft.Input is { } input ? _channels.Add(input, InputKind(draft)) : -1,
            Windowing = StrategyOf(draft),
            StableInput = draft.StableInput,
        };
        _plan.Stages.Add(stage);
        AddSideInputs(draft, stage);
        stage.TransformIds.Add(origins.Concat(_channels.TakeWired()).SelectMany(origin => origin.Leaves).Distinct());
        switch (draft.Kind)
        {
            case Kind.Groups:
                var merging = WindowingOf(draft).Merging;
                stage.Grouping = new Grouping
                {
                    Merging = merging,
                    MergeWindows = merging == Grouping.Types.Merging.Custom ? _helpers.MergeWindows($"stage-{stage.Id}-merge-windows", starter) : null,
                };
                break;
            case Kind.Stateful:
                stage.Stateful = new Stateful { TransformId = starter.Id, TimeSorted = starter.ParDo!.RequiresTimeSortedInput };
                foreach (var (id, state) in starter.ParDo.StateSpecs.Sorted())
                {
                    stage.Stateful.States[id] = ShapeOf(state, [.. NodeReader.CoderIds(state).Select(coderId => starter.PayloadCoders[coderId])]);
                }

                break;
            case Kind.Splittable:
                var unbounded = starter.Outputs.Count == 0 ? starter.Input.Unbounded : starter.Outputs.Exists(edge => edge.Collection.Unbounded);
                stage.Splittable = new Splittable
                {
                    TransformId = starter.Id,
                    Unbounded = unbounded,
                    Finalizes = starter.ParDo!.RequestsFinalization,
                    Truncate = unbounded ? _helpers.Truncate($"stage-{stage.Id}-truncate", starter) : null,
                };
                break;
        }
    }

    /// <summary>An SDK writes state with the coders it declared, so the runner can read only those that need no length added.</summary>
    private StateShape ShapeOf(StateSpec state, List<CoderRef> coders) => new()
    {
        Signature = CoderRef.Hash($"state:{(int)state.SpecCase}", coders),
        OneValuePerKey = state.MapSpec is not null || state.SetSpec is not null,
        Values = state.MultimapSpec is not null && _graph.Coders.Wire(coders[1]) == coders[1].Canonical ? coders[1].Shape : null,
    };

    private static ChannelKind InputKind(StageDraft draft) => draft.Kind switch
    {
        Kind.Groups or Kind.Stateful => ChannelKind.Keyed,
        Kind.Splittable => ChannelKind.Spread,
        _ => draft.Input!.Value.Distribution,
    };

    private void AddSideInputs(StageDraft draft, Stage stage)
    {
        foreach (var node in draft.Nodes)
        {
            foreach (var side in node.SideInputs)
            {
                var mapped = _plan.Unbounded && !side.Collection.Windowing.IsGlobal && node.Environment!.MapsWindows;
                stage.SideInputs.Add(new SideInputUse
                {
                    TransformId = node.Id,
                    SideInputId = side.Tag,
                    Channel = _channels.AddView(draft.Views[side.Collection], side.IsMultimap),
                    MapWindows = mapped ? _helpers.MapWindows($"stage-{stage.Id}-map-windows-{stage.SideInputs.Count}", node, side) : null,
                });
            }
        }
    }

    private void AddProgram(StageDraft draft, Stage stage, bool paged)
    {
        var outputs = _channels.OutputsOf(draft);
        var environment = draft.Environment ?? (draft.Recodes && outputs.Count > 0 ? draft.Root.Owner : null);
        var value = draft.InputCoder;
        if (paged)
        {
            value = _graph.Coders.Kv(value.Parts[0], _graph.Coders.Make(Urns.Coders.StateBackedIterable, value.Parts[1].Parts[0]));
        }

        var window = WindowingOf(draft).Coder;
        stage.InputShape = new ElementShape { Window = window.Shape, Value = value.Shape };
        stage.Outputs.Add(outputs.Values);
        if (environment is null)
        {
            return;
        }

        // Harnesses count elements by collection id, so only one place may use it.
        var rootId = _counted.Add(draft.Root) ? draft.Root.Id : _graph.Ids.Fresh($"{draft.Root.Id}/read");
        var builder = new ProgramBuilder(_graph, _plan, $"stage-{stage.Id}", environment);
        builder.AddSource(draft.Root, rootId, value, window, draft.Starter.Origin);
        draft.Nodes.ForEach(builder.AddNode);
        foreach (var output in outputs.Keys)
        {
            builder.AddSink(output, output.Producer!.Origin);
        }

        stage.BundleDescriptor = builder.BundleDescriptor;
        stage.BareWindowKeys = environment.WritesBareWindowKeys;
    }
}
