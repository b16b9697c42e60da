using JobServer.Execution.Rounds;
using JobServer.Execution.Updating;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Model.Metrics;
using JobServer.Model.Plans;
using JobServer.Protocol;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Fits saved state to a pipeline that was built again and may have changed, and describes the pipeline for the checkpoints that follow.
/// docs/updating.md has the rules. <see cref="Restore"/> comes before the first round, and after that any thread may call the rest.
/// </summary>
/// <remarks>
/// <code>
/// 1. StatefulStageMatcher  pairs the sources, GroupByKeys and stateful DoFns by their names.
/// 2. SideInputMatcher      pairs the side inputs by their readers.
/// 3. WaitingInputMatcher   finds a place for the elements that wait in stateless stages.
/// 4. ImpulseMatcher        decides from all those which Impulses have fired.
/// 5. BoundedReplay         has finished bounded stages run again for new readers.
/// 6. SourceSettings        warns of changed settings that cannot take effect.
/// </code>
/// </remarks>
internal sealed class CheckpointCompatibility(PlanGraph graph, RestoreSettings? settings = null, ILogger? log = null)
{
    private readonly RestoreSettings _settings = settings ?? new();
    private readonly ILogger _log = log ?? NullLogger.Instance;

    /// <summary>A batch job never needs it.</summary>
    private readonly Lazy<StateLayout> _layout = new(() => StateLayout.Of(graph));
    private HashSet<(int Stage, int Channel)> _mutedEdges = [];

    /// <summary>The identity of each stage of this plan, by its id.</summary>
    public IReadOnlyList<Identity> Stages => _layout.Value.Stages;

    /// <summary>The identity of each side input of this plan, by its channel.</summary>
    public IDictionary<int, Identity> Views => _layout.Value.Views;

    /// <summary>Whether the channel's reader must ignore a stage, which is running again for the sake of other readers.</summary>
    public bool IsMuted(int stage, int channel) => _mutedEdges.Contains((stage, channel));

    /// <summary>What a checkpoint of this state must record of the job, besides <see cref="Stages"/> and <see cref="Views"/>.</summary>
    public Provenance ProvenanceOf(string jobId, RoundState state)
    {
        var stillMuted = _mutedEdges.Where(edge => state.Stages[edge.Stage].OutputWatermark < EventTime.Max).Order();
        return new Provenance
        {
            JobId = jobId,
            NameMapping = _settings.NameMapping.Digest,
            MutedEdges = { stillMuted.Select(edge => new Edge { Stage = edge.Stage, Channel = edge.Channel }) },
        };
    }

    /// <summary>Arranges a checkpoint's state for this plan, and logs what does not carry over.</summary>
    /// <param name="location">The checkpoint's folder, for the message.</param>
    /// <exception cref="FailureException">The checkpoint does not fit. The message lists every reason.</exception>
    public RoundState Restore(Manifest manifest, string location) =>
        RestoreFrom(manifest, $"checkpoint {manifest.Number} in {location}, which is left as it is");

    /// <inheritdoc cref="Restore"/>
    /// <param name="origin">Completes the sentence "This pipeline does not fit".</param>
    public RoundState RestoreFrom(Manifest manifest, string origin)
    {
        var match = new StateMatch(manifest, _layout.Value, MappingFor(manifest), _settings.AllowNonRestoredState);
        new StatefulStageMatcher(match).Match();
        new SideInputMatcher(match).Match();
        new WaitingInputMatcher(match).Match();
        new ImpulseMatcher(match).Match();
        CheckStoredGroups(match);
        CheckUnusedNames(match);

        // Edges are saved by number, so they mean nothing to a plan of another shape.
        var unfinishedReplay = manifest.Provenance?.MutedEdges ?? [];
        if (unfinishedReplay.Count > 0 && !match.Saved.IsWiredLike(match.Current))
        {
            match.Problems.Add("The job was still reading bounded input again for its last change. Let it finish that first.");
        }

        ThrowIfAnyProblem(match, origin);
        var state = CopyState(match);
        var newReplay = new BoundedReplay(graph, match, state).Arrange();
        _mutedEdges = [.. unfinishedReplay.Concat(newReplay).Select(edge => (edge.Stage, edge.Channel))];
        SourceSettings.WarnOfChanges(match, state);
        match.Warnings.ForEach(_log.Warn);
        match.Notes.ForEach(_log.Info);
        return state;
    }

    /// <summary>
    /// The names of the windowed side inputs whose windowing the checkpoint does not record, so that a change to it
    /// cannot be detected. Release d72e173 wrote such checkpoints.
    /// </summary>
    public IEnumerable<string> SideInputsOfUnknownWindowing(Manifest manifest)
    {
        var unknownKeys = manifest.Views.Values
            .Where(saved => !saved.Traits.ContainsKey(CheckpointIdentities.Windowing))
            .Select(saved => saved.Key)
            .ToHashSet();

        // The coder, which is always recorded, shows whether a side input is in the global window.
        return graph.Views
            .Where(view => view.Shape.Window.Kind != CoderShape.Types.Kind.GlobalWindow && unknownKeys.Contains(Views[view.Id].Key))
            .Select(view => Views[view.Id].Name);
    }

    private static void ThrowIfAnyProblem(StateMatch match, string origin)
    {
        if (match.Problems.Count == 0)
        {
            return;
        }

        var list = string.Join('\n', match.Problems.Distinct().Select(problem => $"- {problem}"));
        throw FailureException.Fatal(
            $"This pipeline does not fit {origin}:\n{list}\n" +
            "Undo the change, or give a renamed transform's new name in transform_name_mapping. To drop one transform's state, " +
            "map it to an empty name. To drop all that does not fit, set allow_non_restored_state.");
    }

    private static void CheckUnusedNames(StateMatch match)
    {
        var identities = match.Saved.Stages.Concat(match.Saved.Views.Values).ToList();
        var lineages = identities.Select(identity => identity.Lineage).OfType<Lineage>();
        List<string> names =
        [
            .. identities.SelectMany(identity => (string[])[identity.Key, identity.Name]),
            .. lineages.SelectMany(lineage => lineage.Readers.Select(reader => reader.Name).Concat(lineage.Reshuffles)),
        ];
        foreach (var name in match.Names.UnusedBy(names))
        {
            match.Warnings.Add($"The entry '{name}' of transform_name_mapping has no effect, as no saved state goes by that name.");
        }
    }

    /// <summary>The waits are keyed by the old plan's channels. Without them, the next round works out afresh what to wait for.</summary>
    private static StageState WithoutWaits(StageState saved)
    {
        var copy = saved.Clone();
        foreach (var part in copy.PushedBack)
        {
            part.Waits.Clear();
        }

        return copy;
    }

    private static void CopyMetrics(StateMatch match, RoundState state)
    {
        // An SDK numbers its collections, so after any change their counts could be another collection's.
        var savedTransforms = match.Saved.Stages.SelectMany(stage => stage.Transforms);
        var transforms = match.Current.Stages.SelectMany(stage => stage.Transforms);
        var isUnchanged = !match.Saved.HasLineage || savedTransforms.SequenceEqual(transforms);
        foreach (var saved in match.SavedState.Metrics.Where(info => isUnchanged || !info.Labels.ContainsKey(MetricSet.CollectionLabel)))
        {
            var metric = saved.Clone();
            if (metric.Labels.TryGetValue(MetricSet.TransformLabel, out var name))
            {
                metric.Labels[MetricSet.TransformLabel] = match.Names.Apply(name) ?? name;
            }

            state.Metrics.Add(metric);
        }
    }

    /// <summary>
    /// A job keeps its options when it restarts, but a mapping that swaps names or discards state must not be applied twice. An update's
    /// mapping is always about the job that it replaces.
    /// </summary>
    private NameMapping MappingFor(Manifest manifest)
    {
        var mapping = _settings.NameMapping;
        if (mapping.IsEmpty || manifest.Provenance is not { } writer)
        {
            return mapping;
        }

        if (writer.NameMapping != mapping.Digest || writer.JobId == _settings.Predecessor?.JobId)
        {
            return mapping;
        }

        _log.Info("The job that saved this state had the same transform_name_mapping, so it is not applied again.");
        return NameMapping.None;
    }

    private void CheckStoredGroups(StateMatch match)
    {
        var placements = match.Stages.Select(pair => (Current: pair.Key, Saved: pair.Value)).Concat(match.MergedStages).ToList();
        foreach (var (stage, savedStage) in placements)
        {
            var hasStoredGroups = match.SavedState.Stages[savedStage].PushedBack.Any(part => part.Groups.Count > 0);
            var readsPages = graph.Plan.Stages[stage].InputShape.Value.Parts is [_, { Kind: CoderShape.Types.Kind.StateBackedIterable }];
            if (hasStoredGroups && !readsPages)
            {
                match.CannotRestore($"A large group waits for the transform '{Stages[stage].Name}', which can no longer read it in pages.");
                match.MergedStages.Remove((stage, savedStage));
                match.Stages.Remove(stage);
            }
        }
    }

    private RoundState CopyState(StateMatch match)
    {
        var saved = match.SavedState;
        var state = RoundSchedule.InitialState(graph, saved.KeyGroupCount);
        foreach (var (stage, savedStage) in match.Stages)
        {
            state.Stages[stage] = WithoutWaits(saved.Stages[savedStage]);
        }

        foreach (var (stage, savedStage) in match.MergedStages)
        {
            var merged = WithoutWaits(saved.Stages[savedStage]);
            state.Stages[stage].PushedBack.Add(merged.PushedBack);
            state.Stages[stage].Residuals.Add(merged.Residuals);
        }

        foreach (var (channel, savedChannel) in match.Views)
        {
            state.Views[channel] = new View(saved.Views[savedChannel]) { Channel = channel };
        }

        // A TestStream that has kept its state has also kept its place among the others.
        foreach (var (place, testStream) in graph.Plan.TestStreams.Index())
        {
            if (testStream.Stages.Any(match.Stages.ContainsKey))
            {
                state.TestStreamPositions[place] = saved.TestStreamPositions.ElementAtOrDefault(place);
            }
        }

        state.TestStreamMillis = saved.TestStreamMillis;
        state.Draining = saved.Draining;
        CopyMetrics(match, state);
        return state;
    }
}
