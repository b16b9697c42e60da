using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Matches a checkpoint to a pipeline that was built again, for <see cref="CheckpointFolder"/>. The pipeline's code and
/// its stateless transforms may have changed. Its sources, groupings, stateful DoFns and side inputs must be there under
/// the same names, and must read their saved bytes in the same way.
/// </summary>
/// <remarks>Stages and channels may be numbered differently in the new plan, so they are matched by <see cref="Identity"/>.</remarks>
internal sealed class CheckpointCompatibility(PlanGraph graph)
{
    /// <summary>The identity of each stage of this plan, by its id.</summary>
    public IReadOnlyList<Identity> Stages { get; } = [.. graph.Plan.Stages.Select(stage => CheckpointIdentities.Of(graph.Plan, stage))];

    /// <summary>The identity of each side input of this plan, by its channel.</summary>
    public Dictionary<int, Identity> Views { get; } = IdentifyViews(graph);

    /// <summary>Arranges a checkpoint's state for this plan. It takes over and changes parts of the manifest.</summary>
    /// <param name="location">The checkpoint's folder, for the message.</param>
    /// <exception cref="FailureException">The checkpoint does not fit. The message lists every reason.</exception>
    public RoundState Restore(Manifest manifest, string location)
    {
        var saved = manifest.State;
        var state = RoundSchedule.InitialState(graph, saved.KeyGroupCount);
        var problems = new List<string>();
        RestoreStages(manifest, state, problems);
        RestoreViews(manifest, state, problems);
        if (problems.Count > 0)
        {
            var list = string.Join('\n', problems.Distinct().Select(problem => $"- {problem}"));
            throw FailureException.Fatal(
                $"This pipeline does not fit checkpoint {manifest.Number} in {location}, which is left as it is:\n{list}\n" +
                "Undo the change, or give an empty checkpoint_dir to start afresh.");
        }

        var testStreams = Math.Min(saved.TestStreamPositions.Count, state.TestStreamPositions.Count);
        for (var index = 0; index < testStreams; index++)
        {
            state.TestStreamPositions[index] = saved.TestStreamPositions[index];
        }

        state.TestStreamMillis = saved.TestStreamMillis;
        state.Draining = saved.Draining;
        state.Metrics.Add(saved.Metrics);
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
            .Select(view => view.Name);
    }

    private static Dictionary<int, Identity> IdentifyViews(PlanGraph graph)
    {
        // One collection may have several channels with the same access pattern. Their order tells them apart.
        var identities = new Dictionary<int, Identity>();
        foreach (var alike in graph.Views.GroupBy(channel => (channel.Name, channel.Multimap)))
        {
            foreach (var (ordinal, channel) in alike.Index())
            {
                identities[channel.Id] = CheckpointIdentities.Of(channel, ordinal);
            }
        }

        return identities;
    }

    private static bool ReadsGroupsInPages(Stage stage) =>
        stage.InputShape.Value.Parts is [_, { Kind: CoderShape.Types.Kind.StateBackedIterable }];

    /// <summary>Pairs each saved identity with the current one that has its key, and adds whatever differs to the problems.</summary>
    /// <param name="noun">"transform" or "side input".</param>
    private static List<(int SavedId, int CurrentId)> Match(
        IEnumerable<(int Id, Identity Identity)> saved,
        IEnumerable<(int Id, Identity Identity)> current,
        string noun,
        List<string> problems)
    {
        var unmatched = current.ToDictionary(entry => entry.Identity.Key);
        var matches = new List<(int SavedId, int CurrentId)>();
        foreach (var (savedId, identity) in saved)
        {
            if (!unmatched.Remove(identity.Key, out var match))
            {
                problems.Add($"The {noun} '{identity.Name}' is in the checkpoint, but not in the pipeline.");
                continue;
            }

            // Only saved traits are compared, so that a pipeline may add state cells, and a release may add traits.
            foreach (var (trait, savedValue) in identity.Traits)
            {
                if (!CheckpointIdentities.IsCompatible(trait, savedValue, match.Identity.Traits.GetValueOrDefault(trait)))
                {
                    problems.Add($"The {noun} '{identity.Name}' has a different {trait}.");
                }
            }

            matches.Add((savedId, match.Id));
        }

        foreach (var added in unmatched.Values.Where(entry => entry.Identity.Essential))
        {
            problems.Add($"The {noun} '{added.Identity.Name}' is in the pipeline, but not in the checkpoint.");
        }

        return matches;
    }

    private void RestoreStages(Manifest manifest, RoundState state, List<string> problems)
    {
        // A stateless stage may come and go, unless it has pushed-back elements, which would be lost with it.
        var savedStates = manifest.State.Stages;
        var required = manifest.Stages.Index().Where(saved => saved.Item.Essential || savedStates[saved.Index].PushedBack.Count > 0);
        foreach (var (savedId, id) in Match(required, Stages.Index(), "transform", problems))
        {
            var saved = savedStates[savedId];
            var hasStoredGroups = saved.PushedBack.Any(part => part.Groups.Count > 0);
            if (hasStoredGroups && !ReadsGroupsInPages(graph.Plan.Stages[id]))
            {
                problems.Add($"A large group waits for the transform '{Stages[id].Name}', which can no longer read it in pages.");
            }

            // The waits are keyed by the old plan's channels. Without them the elements go to a task in the next round,
            // which works out afresh what they wait for.
            foreach (var part in saved.PushedBack)
            {
                part.Waits.Clear();
            }

            state.Stages[id] = saved;
        }
    }

    private void RestoreViews(Manifest manifest, RoundState state, List<string> problems)
    {
        var savedViews = manifest.Views.Select(view => (view.Key, view.Value));
        var currentViews = Views.Select(view => (view.Key, view.Value));
        foreach (var (savedChannel, channel) in Match(savedViews, currentViews, "side input", problems))
        {
            var saved = manifest.State.Views[savedChannel];
            saved.Channel = channel;
            state.Views[channel] = saved;
        }
    }
}
