using JobServer.Model.Plans;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Updating;

/// <summary>
/// Finds a place in a plan for the elements that wait in a checkpoint's stateless stages. One thread uses it, once.
/// </summary>
/// <remarks>
/// Elements that wait for a side input, or for a DoFn that requires stable input, belong to that DoFn, which always starts a stage.
/// Those that wait after a Reshuffle belong to the Reshuffle, and go to whatever reads it in the new pipeline.
/// </remarks>
internal sealed class WaitingInputMatcher(StateMatch match)
{
    private readonly List<int> _stages = [.. match.Current.StagesOf(Kind.Elements)];

    /// <summary>By the plan's stage: its saved counterpart, whether or not anything waits there.</summary>
    private Dictionary<int, int> _pairs = [];

    public void Match()
    {
        var savedStages = match.Saved.StagesOf(Kind.Elements).ToList();
        var waiting = savedStages.FindAll(id => match.SavedState.Stages[id] is { PushedBack.Count: > 0 } or { Residuals.Count: > 0 });
        if (waiting.Count == 0)
        {
            return;
        }

        var byConsumer = PairByConsumer(savedStages);
        var byName = match.PairByName(savedStages.Except(byConsumer.Values), _stages.Except(byConsumer.Keys), match.Fits);
        _pairs = byName.Where(pair => !IsAnotherReshufflesReader(pair.Value, pair.Key)).Concat(byConsumer).ToDictionary();
        foreach (var savedStage in waiting)
        {
            Place(savedStage);
        }
    }

    /// <summary>
    /// Stages whose keys differ only in a generated number, as those of unnamed Reshuffles do, are otherwise told apart by their
    /// neighbours. A name that the user gave to the transform that reads the stage's input is surer than that.
    /// </summary>
    /// <returns>The saved stage for each of the plan's that has one by this rule.</returns>
    private Dictionary<int, int> PairByConsumer(List<int> savedStages)
    {
        var pairs = new Dictionary<int, int>();
        var savedByStem = savedStages.ToLookup(id => TransformNames.Stem(match.Saved.Stages[id].Key));
        var currentByStem = _stages.ToLookup(id => TransformNames.Stem(match.Current.Stages[id].Key));
        foreach (var family in savedByStem.Where(family => family.Count() > 1 || currentByStem[family.Key].Count() > 1))
        {
            var currentByConsumer = StagesByConsumer(match.Current, currentByStem[family.Key]);
            foreach (var (consumer, savedStage) in StagesByConsumer(match.Saved, family))
            {
                var isUnchanged = match.Names.Apply(consumer) == consumer && !match.IsDiscarded(savedStage);
                if (isUnchanged && !pairs.ContainsValue(savedStage) && currentByConsumer.TryGetValue(consumer, out var stage))
                {
                    pairs.TryAdd(stage, savedStage);
                }
            }
        }

        return pairs;
    }

    /// <summary>It leaves out any consumer whose name could be a generated one that passes to another transform.</summary>
    private static Dictionary<string, int> StagesByConsumer(StateLayout layout, IEnumerable<int> stages)
    {
        var found = new Dictionary<string, int>();
        var stagesWithTransform = layout.Stages.SelectMany(stage => stage.Transforms).CountBy(hash => hash).ToDictionary();
        foreach (var stage in stages)
        {
            foreach (var consumer in layout.Stages[stage].Lineage?.Consumers ?? [])
            {
                if (TransformNames.Stem(consumer) == consumer && stagesWithTransform.GetValueOrDefault(TransformNames.Hash(consumer)) == 1)
                {
                    found.TryAdd(consumer, stage);
                }
            }
        }

        return found;
    }

    private void Place(int savedStage)
    {
        var saved = match.Saved.Stages[savedStage];
        var stages = Destinations(savedStage);
        if (stages.Count > 0)
        {
            foreach (var stage in stages)
            {
                _pairs[stage] = savedStage;
                if (CanRead(savedStage, stage))
                {
                    match.Stages[stage] = savedStage;
                }
            }
        }
        else if (NextReaderOfReshuffle(savedStage) is { } nextReader)
        {
            if (CanRead(savedStage, nextReader))
            {
                match.MergedStages.Add((nextReader, savedStage));
            }
        }
        else if (match.IsDiscarded(savedStage))
        {
            match.Discard($"The transform '{saved.Name}'");
        }
        else
        {
            Refuse(savedStage, "the pipeline has no place for them");
        }
    }

    /// <summary>The stages that have no other saved counterpart, and are each owed the elements.</summary>
    private List<int> Destinations(int savedStage)
    {
        var consumers = match.Saved.Stages[savedStage].Lineage?.Consumers ?? [];
        var stagesOfConsumers = consumers.Select(consumer => StageOfConsumer(savedStage, consumer)).ToList();
        var stages = stagesOfConsumers.OfType<int>().ToList();
        if (stages.Count == 0 || stagesOfConsumers.Contains(null))
        {
            var namesakes = _pairs.Where(pair => pair.Value == savedStage).Select(pair => pair.Key).ToList();
            stages.AddRange(namesakes);
            if (namesakes.Count == 0 && NewReaderOfReshuffle(savedStage) is { } newReader)
            {
                stages.Add(newReader);
            }
        }

        // A stage that follows another of these gets the elements from that one.
        return [.. stages.Distinct().Where(stage => !match.Current.Upstream(match.Current.Stages[stage], _ => true).Overlaps(stages))];
    }

    /// <returns>The stage whose input goes straight to a transform for which the elements wait, or null if there is none.</returns>
    private int? StageOfConsumer(int savedStage, string consumer)
    {
        if (match.Names.Apply(consumer) is not { } name)
        {
            return null;
        }

        // A generated name may have passed to another transform, so the rest of the stage must then be the same too.
        var stem = TransformNames.Stem(name);
        var free = _stages.Where(stage => _pairs.GetValueOrDefault(stage, savedStage) == savedStage);
        var found = free.Where(stage => HasConsumer(match.Current.Stages[stage])).ToList();
        return found is [var only] ? only : null;

        bool HasConsumer(Identity stage)
        {
            if (stem == name)
            {
                return stage.Lineage.Consumers.Contains(name);
            }

            return stage.Lineage.Consumers.Select(TransformNames.Stem).Contains(stem)
                && stage.Transforms.Equals(match.Saved.Stages[savedStage].Transforms);
        }
    }

    /// <summary>A generated name may have passed to a transform elsewhere in the pipeline.</summary>
    private bool IsAnotherReshufflesReader(int savedStage, int stage)
    {
        var saved = match.Saved.Stages[savedStage];
        var isGenerated = TransformNames.Stem(saved.Key) != saved.Key || match.Names.Apply(saved.Key) != match.Current.Stages[stage].Key;
        return isGenerated && !ReadsSameReshuffle(savedStage, stage) && _stages.Exists(other => ReadsSameReshuffle(savedStage, other));
    }

    private bool ReadsSameReshuffle(int savedStage, int stage)
    {
        var stems = match.Current.Stages[stage].Lineage.Reshuffles.Select(TransformNames.Stem);
        return ReshufflesOf(savedStage).Select(TransformNames.Stem).Intersect(stems).Any();
    }

    private IEnumerable<string> ReshufflesOf(int savedStage) =>
        (match.Saved.Stages[savedStage].Lineage?.Reshuffles ?? []).Select(match.Names.Apply).OfType<string>();

    /// <summary>The stage that a transform starts which was added, or has come to be first, after the same Reshuffle.</summary>
    private int? NewReaderOfReshuffle(int savedStage) => Best(savedStage, _stages.Where(stage => !_pairs.ContainsKey(stage)));

    /// <summary>A stage that came later, and reads the Reshuffle because the transforms between them were removed.</summary>
    private int? NextReaderOfReshuffle(int savedStage)
    {
        // A stage that read the Reshuffle before has already had these elements.
        var later = _pairs.Where(pair => !ReshufflesOf(pair.Value).Intersect(ReshufflesOf(savedStage)).Any());
        return Best(savedStage, later.Select(pair => pair.Key));
    }

    /// <returns>The reader of the saved stage's Reshuffle that is most like it, or null if none stands out.</returns>
    private int? Best(int savedStage, IEnumerable<int> stages)
    {
        var readers = stages.Where(stage => ReadsSameReshuffle(savedStage, stage));
        var best = readers.GroupBy(Rank).MaxBy(equals => equals.Key)?.ToList();
        return best is [var only] ? only : null;

        (double, double, bool) Rank(int stage)
        {
            var now = match.Current.Stages[stage];
            var keptTransforms = NamePairing.Similarity(match.Saved.Stages[savedStage].Transforms, now.Transforms);
            return (keptTransforms, match.Similarity(savedStage, stage), ReshufflesOf(savedStage).Intersect(now.Lineage.Reshuffles).Any());
        }
    }

    private bool CanRead(int savedStage, int stage)
    {
        var saved = match.Saved.Stages[savedStage];
        var changed = StateMatch.ChangedTraits(saved, match.Current.Stages[stage]);
        if (changed.Count > 0)
        {
            Refuse(savedStage, $"has a different {changed[0]}");
        }

        return changed.Count == 0;
    }

    private void Refuse(int savedStage, string cause)
    {
        var reason = $"The transform '{match.Saved.Stages[savedStage].Name}' has elements waiting in the checkpoint, and {cause}.";
        if (!match.AllowsDropping && match.SavedState.Stages[savedStage].PushedBack.All(StableInput.WaitsOnlyToBeStable))
        {
            reason += " To have them processed first, run the old pipeline and replace it with the option update.";
        }

        match.CannotRestore(reason);
    }
}
