using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Matches a checkpoint to a pipeline that was built again. Its code and its stateless transforms may have changed; its sources, groupings,
/// stateful DoFns and side inputs must be there under the same names, and read their saved bytes the same way.
/// </summary>
internal sealed class CheckpointCompatibility(PlanGraph graph)
{
    public IReadOnlyList<Identity> Stages { get; } = [.. graph.Plan.Stages.Select(stage => CheckpointIdentities.Of(graph.Plan, stage))];

    public Dictionary<int, Identity> Views { get; } = graph.Views
        .GroupBy(channel => (channel.Name, channel.Multimap))
        .SelectMany(alike => alike.Select((channel, ordinal) => (channel.Id, CheckpointIdentities.Of(channel, ordinal))))
        .ToDictionary();

    /// <summary>The checkpoint's state, arranged for this plan.</summary>
    /// <exception cref="FailureException">It does not fit.</exception>
    public RoundState Restore(Manifest manifest, string location)
    {
        var state = RoundSchedule.Initial(graph, manifest.State.KeyGroupCount);
        var problems = new List<string>();
        var savedStages = manifest.Stages
            .Zip(manifest.State.Stages, (identity, stage) => (Identity: identity, State: stage))
            .Where(saved => saved.Identity.Essential || saved.State.PushedBack.Count > 0);
        foreach (var (id, saved) in Match(Stages.Index(), savedStages, "transform", problems))
        {
            state.Stages[id] = saved;
            if (saved.PushedBack.Any(parked => parked.Groups.Count > 0) && !PagesGroups(graph.Plan.Stages[id]))
            {
                problems.Add($"A large group waits for the transform '{Stages[id].Name}', which can no longer read it in pages.");
            }

            // Channels may be numbered differently now, so parked elements find out afresh what they wait for.
            saved.PushedBack.ToList().ForEach(parked => parked.Waits.Clear());
        }

        var savedViews = manifest.Views.Select(saved => (saved.Value, manifest.State.Views[saved.Key]));
        foreach (var (channel, saved) in Match(Views.Select(view => (view.Key, view.Value)), savedViews, "side input", problems))
        {
            saved.Channel = channel;
            state.Views[channel] = saved;
        }

        if (problems.Count > 0)
        {
            var list = string.Join('\n', problems.Distinct().Select(problem => $"- {problem}"));
            throw FailureException.Fatal(
                $"This pipeline does not fit checkpoint {manifest.Number} in {location}, which is left as it is:\n{list}\n" +
                "Undo the change, or give an empty checkpoint_dir to start afresh.");
        }

        foreach (var (index, position) in manifest.State.TestStreamPositions.Take(state.TestStreamPositions.Count).Index())
        {
            state.TestStreamPositions[index] = position;
        }

        state.TestStreamMillis = manifest.State.TestStreamMillis;
        state.Draining = manifest.State.Draining;
        state.Metrics.Add(manifest.State.Metrics);
        return state;
    }

    /// <summary>
    /// The names of the windowed side inputs whose windowing the checkpoint does not record, as those of release d72e173 do
    /// not.
    /// </summary>
    public IEnumerable<string> SideInputsOfUnknownWindowing(Manifest manifest)
    {
        var unknown = manifest.Views.Values
            .Where(saved => !saved.Traits.ContainsKey(CheckpointIdentities.Windowing))
            .Select(saved => saved.Key)
            .ToHashSet();

        // The coder shows whether a side input is in the global window.
        return graph.Views
            .Where(view => view.Shape.Window.Kind != CoderShape.Types.Kind.GlobalWindow && unknown.Contains(Views[view.Id].Key))
            .Select(view => view.Name);
    }

    private static bool PagesGroups(Stage stage) => stage.InputShape.Value.Parts is [_, { Kind: CoderShape.Types.Kind.StateBackedIterable }];

    private static List<(int Id, T Saved)> Match<T>(
        IEnumerable<(int Id, Identity Identity)> current,
        IEnumerable<(Identity Identity, T State)> saved,
        string what,
        List<string> problems)
    {
        var unmatched = current.ToDictionary(entry => entry.Identity.Key);
        var matches = new List<(int, T)>();
        foreach (var (identity, state) in saved)
        {
            if (!unmatched.Remove(identity.Key, out var now))
            {
                problems.Add($"The {what} '{identity.Name}' is in the checkpoint, but not in the pipeline.");
                continue;
            }

            // Only saved traits are compared, so that a pipeline may add state cells, and a release may add traits.
            foreach (var (trait, value) in identity.Traits)
            {
                if (!CheckpointIdentities.Agree(trait, value, now.Identity.Traits.GetValueOrDefault(trait)))
                {
                    problems.Add($"The {what} '{identity.Name}' has a different {trait}.");
                }
            }

            matches.Add((now.Id, state));
        }

        foreach (var (_, added) in unmatched.Values.Where(now => now.Identity.Essential))
        {
            problems.Add($"The {what} '{added.Name}' is in the pipeline, but not in the checkpoint.");
        }

        return matches;
    }
}
