using JobServer.Execution.Rounds;
using JobServer.Model.Plans;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Updating;

/// <summary>
/// The stages and side inputs of a plan or of a checkpoint, and how they are connected. It gives both the same form, so that they can be
/// compared. Any thread may read it.
/// </summary>
/// <param name="Stages">By id, which is dependency order.</param>
/// <param name="Views">By channel.</param>
internal sealed record StateLayout(IReadOnlyList<Identity> Stages, IDictionary<int, Identity> Views)
{
    /// <summary>Early checkpoints record neither the connections nor any names but the keys.</summary>
    public bool HasLineage { get; } = Stages.Concat(Views.Values).All(identity => identity.Lineage is not null);

    public static StateLayout Of(Manifest manifest) => new(manifest.Stages, manifest.Views);

    public static StateLayout Of(PlanGraph graph)
    {
        var stages = new List<Identity>();
        foreach (var stage in graph.Plan.Stages)
        {
            var identity = CheckpointIdentities.Of(graph.Plan, stage);
            identity.Writers.Add(graph.Writers[stage.InputChannel].Select(writer => writer.Id));
            stages.Add(identity);
        }

        // One collection may have several channels with the same access pattern. Their order tells their keys apart.
        var views = new Dictionary<int, Identity>();
        foreach (var alike in graph.Views.GroupBy(channel => (channel.Name, channel.Multimap)))
        {
            foreach (var (ordinal, channel) in alike.Index())
            {
                views[channel.Id] = CheckpointIdentities.Of(graph.Plan, channel, ordinal);
                views[channel.Id].Writers.Add(graph.Writers[channel.Id].Select(writer => writer.Id));
            }
        }

        return new StateLayout(stages, views);
    }

    public Kind KindOf(int stage) => CheckpointIdentities.KindOf(Stages[stage]);

    public IEnumerable<int> StagesOf(params Kind[] kinds) => Enumerable.Range(0, Stages.Count).Where(id => kinds.Contains(KindOf(id)));

    /// <summary>The stages from which elements reach a stage's main input, or a side input, in ascending order.</summary>
    /// <param name="goesOnAbove">Whether to search beyond a stage that has been found.</param>
    public SortedSet<int> Upstream(Identity reader, Func<int, bool> goesOnAbove)
    {
        var found = new SortedSet<int>();
        var pending = new Stack<int>(reader.Writers);
        while (pending.TryPop(out var stage))
        {
            if (!found.Add(stage) || !goesOnAbove(stage))
            {
                continue;
            }

            foreach (var writer in Stages[stage].Writers)
            {
                pending.Push(writer);
            }
        }

        return found;
    }

    /// <summary>Whether each number stands for a stage or side input of the same kind, with the same writers, in both.</summary>
    public bool IsWiredLike(StateLayout other)
    {
        if (Stages.Count != other.Stages.Count || Views.Count != other.Views.Count)
        {
            return false;
        }

        var sameStages = Stages.Index().All(
            stage => KindOf(stage.Index) == other.KindOf(stage.Index) && stage.Item.Writers.Equals(other.Stages[stage.Index].Writers));
        return sameStages && Views.All(view => other.Views.TryGetValue(view.Key, out var twin) && view.Value.Writers.Equals(twin.Writers));
    }
}
