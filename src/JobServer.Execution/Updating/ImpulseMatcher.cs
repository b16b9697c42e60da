using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Updating;

/// <summary>Decides which Impulses of a plan are those of a checkpoint, and so must not fire again. One thread uses it, once.</summary>
/// <remarks>
/// Users seldom name an Impulse, so it is known by what it feeds. If a source or a side input has kept its state, the Impulse before it has
/// fired, whatever it is called. Names count only where that leaves a choice.
/// </remarks>
internal sealed class ImpulseMatcher(StateMatch match)
{
    private readonly HashSet<int> _restoredSavedStages = [.. match.Stages.Values];
    private readonly Dictionary<int, int> _pairs = [];

    public void Match()
    {
        foreach (var (stage, savedStage) in match.Stages.OrderBy(pair => pair.Key))
        {
            PairImpulsesBefore(match.Saved.Stages[savedStage], match.Current.Stages[stage]);
        }

        foreach (var (view, savedView) in match.Views.OrderBy(pair => pair.Key))
        {
            PairImpulsesBefore(match.Saved.Views[savedView], match.Current.Views[view]);
        }

        var savedLeft = match.Saved.StagesOf(Kind.Impulse).Except(_pairs.Values);
        var left = match.Current.StagesOf(Kind.Impulse).Except(_pairs.Keys);
        foreach (var (impulse, savedImpulse) in match.PairByName(savedLeft, left, HasSameSettings))
        {
            // One that keeps its name and none of its transforms starts a new branch.
            if (!match.Saved.HasLineage || match.Similarity(savedImpulse, impulse) > 0 || IsRenamed(savedImpulse))
            {
                _pairs[impulse] = savedImpulse;
            }
        }

        foreach (var (impulse, savedImpulse) in _pairs)
        {
            match.Stages[impulse] = savedImpulse;
        }
    }

    private bool IsRenamed(int savedImpulse) =>
        match.Names.Apply(match.Saved.Stages[savedImpulse].Key) != match.Saved.Stages[savedImpulse].Key;

    private bool HasSameSettings(int savedImpulse, int impulse) =>
        match.Saved.Stages[savedImpulse].Lineage?.InputDigest == match.Current.Stages[impulse].Lineage.InputDigest;

    private void PairImpulsesBefore(Identity saved, Identity now)
    {
        var upstream = match.Current.Upstream(now, PassesOn);
        var impulses = upstream.Where(stage => match.Current.KindOf(stage) == Kind.Impulse && !_pairs.ContainsKey(stage)).ToList();
        if (!match.Saved.HasLineage)
        {
            // The checkpoint does not say which Impulse it was. But all of them fire in a job's first round, so any will do.
            var hasOneInput = upstream.Count(stage => !PassesOn(stage)) == 1;
            if (hasOneInput && impulses is [var only] && SavedImpulseFor(only) is { } savedImpulse)
            {
                _pairs[only] = savedImpulse;
            }

            return;
        }

        var savedImpulses = match.Saved.Upstream(saved, PassedOn)
            .Where(stage => match.Saved.KindOf(stage) == Kind.Impulse && !match.IsDiscarded(stage))
            .Except(upstream.Where(_pairs.ContainsKey).Select(stage => _pairs[stage]))
            .ToList();
        foreach (var (impulse, savedImpulse) in match.PairByName(savedImpulses, impulses, HasSameSettings))
        {
            _pairs[impulse] = savedImpulse;
            impulses.Remove(impulse);
            savedImpulses.Remove(savedImpulse);
        }

        // The rest have been renamed.
        foreach (var savedImpulse in savedImpulses.Take(impulses.Count))
        {
            var impulse = impulses.MaxBy(stage => (HasSameSettings(savedImpulse, stage), match.Similarity(savedImpulse, stage)));
            _pairs[impulse] = savedImpulse;
            impulses.Remove(impulse);
        }
    }

    /// <summary>Prefers the one with the same name, so that the others are left for the Impulses that have theirs.</summary>
    private int? SavedImpulseFor(int impulse)
    {
        var key = match.Current.Stages[impulse].Key;
        var unpaired = match.Saved.StagesOf(Kind.Impulse).Where(stage => !match.IsDiscarded(stage)).Except(_pairs.Values).ToList();
        return unpaired.Count == 0 ? null : unpaired.MaxBy(stage => match.Names.Apply(match.Saved.Stages[stage].Key) == key);
    }

    /// <summary>Whether a stage of the plan only passes on what an Impulse causes, and keeps no record of it.</summary>
    private bool PassesOn(int stage) => IsBetween(match.Current.KindOf(stage), isRestored: match.Stages.ContainsKey(stage));

    private bool PassedOn(int savedStage) => IsBetween(match.Saved.KindOf(savedStage), _restoredSavedStages.Contains(savedStage));

    private static bool IsBetween(Kind kind, bool isRestored) =>
        kind == Kind.Elements || (kind is Kind.Groups or Kind.Stateful && !isRestored);
}
