using Google.Protobuf.Collections;
using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Updating;

/// <summary>
/// Which parts of a checkpoint go to which parts of a plan, and what the user must be told of that. The matchers fill it in, on one
/// thread, in the order that <see cref="Checkpoints.CheckpointCompatibility"/> gives.
/// </summary>
internal sealed class StateMatch(Manifest manifest, StateLayout current, NameMapping names, bool allowsDropping)
{
    public StateLayout Saved { get; } = StateLayout.Of(manifest);

    public RoundState SavedState => manifest.State;

    public StateLayout Current => current;

    public NameMapping Names => names;

    public bool AllowsDropping => allowsDropping;

    /// <summary>By the plan's stage: the saved stage whose state it takes over.</summary>
    public Dictionary<int, int> Stages { get; } = [];

    /// <summary>Saved stages whose waiting elements go to a stage that also takes over another's.</summary>
    public List<(int Current, int Saved)> MergedStages { get; } = [];

    /// <summary>By the plan's channel: the saved side input that it takes over.</summary>
    public Dictionary<int, int> Views { get; } = [];

    /// <summary>The reasons for which the pipeline is refused.</summary>
    public List<string> Problems { get; } = [];

    public List<string> Warnings { get; } = [];

    public List<string> Notes { get; } = [];

    /// <summary>The traits under which a saved stage or side input would be misread.</summary>
    /// <remarks>Only saved traits are compared, so that a pipeline may add state cells, and a release may add traits.</remarks>
    public static List<string> ChangedTraits(Identity saved, Identity now)
    {
        var changed = saved.Traits.Where(
            trait => !CheckpointIdentities.IsCompatible(trait.Key, trait.Value, now.Traits.GetValueOrDefault(trait.Key)));
        return [.. changed.Select(trait => trait.Key)];
    }

    public bool Fits(int savedStage, int stage) => ChangedTraits(Saved.Stages[savedStage], current.Stages[stage]).Count == 0;

    /// <summary>Whether the name mapping says to discard the state of a saved stage.</summary>
    public bool IsDiscarded(int savedStage) => names.Apply(Saved.Stages[savedStage].Key) is null;

    /// <summary>Refuses the pipeline, or warns if the user allows state to be dropped. The caller leaves that state out.</summary>
    public void CannotRestore(string reason)
    {
        if (allowsDropping)
        {
            Warnings.Add($"{reason} Its saved state is dropped, because allow_non_restored_state is set.");
        }
        else
        {
            Problems.Add(reason);
        }
    }

    /// <param name="subject">Such as "The transform 'Sum'".</param>
    public void Discard(string subject) =>
        Warnings.Add($"{subject} has its saved state dropped, because transform_name_mapping maps it to an empty name.");

    /// <summary>Pairs these stages by their keys, leaving out those that are discarded.</summary>
    /// <returns>The saved stage for each of the plan's that has one.</returns>
    public Dictionary<int, int> PairByName(IEnumerable<int> savedStages, IEnumerable<int> stages, Func<int, int, bool> fits)
    {
        var saved = savedStages.Select(id => Renamed(id, Saved.Stages[id].Key, NeighboursOf(Saved.Stages[id])));
        var now = stages.Select(id => new NamedTransform(id, current.Stages[id].Key, NeighboursOf(current.Stages[id])));
        return NamePairing.Pair(saved.OfType<NamedTransform>(), now, fits);
    }

    /// <returns>A saved transform under its new name, or null if it is discarded.</returns>
    public NamedTransform? Renamed(int id, string oldName, IReadOnlyList<uint> neighbours) =>
        names.Apply(oldName) is { } name ? new NamedTransform(id, name, neighbours, IsRenamed: name != oldName) : null;

    public double Similarity(int savedStage, int stage) =>
        NamePairing.Similarity(NeighboursOf(Saved.Stages[savedStage]), NeighboursOf(current.Stages[stage]));

    /// <summary>
    /// Whether a stage or side input had got all its input from sources that the new pipeline does not go on with. It must then start
    /// afresh, or it would take what the new sources give for late data, or add that to what the old ones gave.
    /// </summary>
    /// <param name="watermark">The saved one's.</param>
    public bool HasOutlivedItsSources(Identity saved, Identity now, long watermark)
    {
        if (watermark < EventTime.Max || !Saved.HasLineage)
        {
            return false;
        }

        var savedUpstream = Saved.Upstream(saved, _ => true);
        var savedSources = savedUpstream.Where(stage => IsSource(Saved, stage)).ToHashSet();
        var sources = current.Upstream(now, _ => true).Where(stage => IsSource(current, stage)).ToList();
        if (savedSources.Count > 0 || sources.Count > 0)
        {
            return !sources.Exists(stage => Stages.TryGetValue(stage, out var savedStage) && savedSources.Contains(savedStage));
        }

        var impulses = savedUpstream.Where(stage => Saved.KindOf(stage) == Kind.Impulse).ToList();
        return impulses.Count > 0 && impulses.TrueForAll(IsDiscarded);
    }

    private static bool IsSource(StateLayout layout, int stage) => layout.KindOf(stage) is Kind.Splittable or Kind.TestStream;

    private static RepeatedField<uint> NeighboursOf(Identity identity) => identity.Lineage?.Neighbours ?? [];
}
