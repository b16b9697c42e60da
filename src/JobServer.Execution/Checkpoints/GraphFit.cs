using Google.Protobuf;
using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Matches a checkpoint to a pipeline that was built again. Its code and its stateless transforms may have changed; its sources, groupings,
/// stateful DoFns and side inputs must be there under the same names, and read their saved bytes the same way.
/// </summary>
internal sealed class GraphFit(PlanGraph graph)
{
    public IReadOnlyList<Identity> Stages { get; } = [.. graph.Plan.Stages.Select(stage => Identify(graph.Plan, stage))];

    public Dictionary<int, Identity> Views { get; } = graph.Views
        .GroupBy(channel => (channel.Name, channel.Multimap))
        .SelectMany(alike => alike.Select((channel, ordinal) => (channel.Id, Identity: new Identity
        {
            Key = $"{channel.Name}/{(channel.Multimap ? "multimap" : "iterable")}/{ordinal}",
            Name = channel.Name,
            Essential = true,
            Traits = { ["coder"] = Digest(channel.Shape) },
        })))
        .ToDictionary();

    /// <summary>The checkpoint's state, arranged for this plan.</summary>
    /// <exception cref="FailureException">It does not fit.</exception>
    public RoundState Restore(Manifest manifest, string location)
    {
        var state = RoundSchedule.Initial(graph, manifest.State.KeyGroupCount);
        var problems = new List<string>();
        var savedStages = manifest.Stages.Zip(manifest.State.Stages).Select(saved => (saved.First, saved.Second, saved.First.Essential || saved.Second.Parked.Count > 0));
        foreach (var (id, saved) in Match(Stages.Index(), savedStages, "transform", problems))
        {
            state.Stages[id] = saved;

            // Channels may be numbered differently now, so parked elements find out afresh what they wait for.
            saved.Parked.ToList().ForEach(parked => parked.Waits.Clear());
        }

        var savedViews = manifest.Views.Select(saved => (saved.Value, manifest.State.Views[saved.Key], true));
        foreach (var (channel, saved) in Match(Views.Select(view => (view.Key, view.Value)), savedViews, "side input", problems))
        {
            saved.Channel = channel;
            state.Views[channel] = saved;
        }

        if (problems.Count > 0)
        {
            throw FailureException.Fatal(
                $"This pipeline does not fit checkpoint {manifest.Number} in {location}, which is left as it is:\n{string.Join('\n', problems.Distinct().Select(problem => $"- {problem}"))}\n" +
                "Undo the change, or give an empty checkpoint_dir to start afresh.");
        }

        foreach (var (index, position) in manifest.State.ScriptPositions.Take(state.ScriptPositions.Count).Index())
        {
            state.ScriptPositions[index] = position;
        }

        (state.ScriptMillis, state.Draining) = (manifest.State.ScriptMillis, manifest.State.Draining);
        state.Metrics.Add(manifest.State.Metrics);
        return state;
    }

    private static List<(int Id, T Saved)> Match<T>(
        IEnumerable<(int Id, Identity Identity)> current, IEnumerable<(Identity Identity, T State, bool Needed)> saved, string what, List<string> problems)
    {
        var unmatched = current.ToDictionary(entry => entry.Identity.Key);
        var matches = new List<(int, T)>();
        foreach (var (identity, state, needed) in saved.Where(entry => entry.Needed))
        {
            if (!unmatched.Remove(identity.Key, out var now))
            {
                problems.Add($"The {what} '{identity.Name}' is in the checkpoint, but not in the pipeline.");
                continue;
            }

            var changed = identity.Traits.Where(trait => now.Identity.Traits.GetValueOrDefault(trait.Key) != trait.Value);
            problems.AddRange(changed.Select(trait => $"The {what} '{identity.Name}' has a different {trait.Key}."));
            matches.Add((now.Id, state));
        }

        problems.AddRange(unmatched.Values.Where(now => now.Identity.Essential).Select(now => $"The {what} '{now.Identity.Name}' is in the pipeline, but not in the checkpoint."));
        return matches;
    }

    private static Identity Identify(Plan plan, Stage stage)
    {
        var root = stage.Stateful?.TransformId ?? stage.Splittable?.TransformId ?? stage.TransformIds.FirstOrDefault("");
        var identity = new Identity
        {
            Key = stage.Key,
            Name = plan.Origins.GetValueOrDefault(root)?.UniqueName ?? stage.Key,
            Essential = stage.Kind != Kind.Elements,
            Traits = { ["kind"] = stage.Kind.ToString(), ["coder"] = Digest(stage.InputShape) },
        };
        if (stage.Kind is Kind.Groups or Kind.Stateful)
        {
            // The payload of any other WindowFn is serialized code, which differs from one build to the next.
            var windowFn = stage.Windowing.WindowFn;
            identity.Traits["windowing"] = windowFn?.Urn.EndsWith("_windows:v1", StringComparison.Ordinal) == true ? Digest(windowFn) : windowFn?.Urn ?? "";
            identity.Traits["allowed lateness"] = stage.Windowing.AllowedLateness.ToString(System.Globalization.CultureInfo.InvariantCulture);
        }

        if (stage.Kind == Kind.Groups)
        {
            identity.Traits["trigger"] = Digest(stage.Windowing.Trigger);
        }

        foreach (var (id, shape) in stage.Stateful?.States ?? [])
        {
            identity.Traits[$"state '{id}'"] = shape.Signature;
        }

        foreach (var family in stage.Program?.TimerFamilies ?? [])
        {
            identity.Traits[$"timer family '{family.FamilyId}'"] = family.Domain.ToString();
        }

        return identity;
    }

    private static string Digest(IMessage? message) => Convert.ToBase64String(message?.ToByteArray() ?? []);
}
