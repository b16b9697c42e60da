using JobServer.Model.Plans;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Updating;

/// <summary>Matches the sources, GroupByKeys and stateful DoFns of a checkpoint with those of a plan. One thread uses it, once.</summary>
internal sealed class StatefulStageMatcher(StateMatch match)
{
    private static readonly Kind[] Kinds = [Kind.TestStream, Kind.Splittable, Kind.Groups, Kind.Stateful];

    public void Match()
    {
        var savedStages = match.Saved.StagesOf(Kinds).ToList();
        var pairs = match.PairByName(savedStages, match.Current.StagesOf(Kinds), match.Fits);
        foreach (var savedStage in savedStages.Except(pairs.Values))
        {
            ReportMissing(savedStage);
        }

        // Dependency order settles a stage's sources before the stage.
        foreach (var (stage, savedStage) in pairs.OrderBy(pair => pair.Key))
        {
            var saved = match.Saved.Stages[savedStage];
            var now = match.Current.Stages[stage];
            var watermark = match.SavedState.Stages[savedStage].OutputWatermark;
            if (!match.HasOutlivedItsSources(saved, now, watermark) && CanTakeOver(saved, now))
            {
                match.Stages[stage] = savedStage;
            }
        }
    }

    private void ReportMissing(int savedStage)
    {
        var saved = match.Saved.Stages[savedStage];
        var subject = $"The transform '{saved.Name}'";
        if (match.IsDiscarded(savedStage))
        {
            match.Discard(subject);
            return;
        }

        var newName = match.Names.Apply(saved.Name);
        var underName = newName == saved.Name ? "" : $" under its new name '{newName}'";
        match.CannotRestore($"{subject} is in the checkpoint, but not in the pipeline{underName}.");
    }

    private bool CanTakeOver(Identity saved, Identity now)
    {
        var subject = $"The transform '{saved.Name}'";
        var changed = StateMatch.ChangedTraits(saved, now);

        // The values of a state cell that has gone are never asked for, so the DoFn's other state is still good.
        var removedCells = changed.FindAll(trait => CheckpointIdentities.IsStateCell(trait) && !now.Traits.ContainsKey(trait));
        var reasons = changed.Except(removedCells).Select(trait => $"{subject} has a different {trait}.").ToList();
        foreach (var cell in saved.DroppedCells.Where(now.Traits.ContainsKey))
        {
            reasons.Add($"{subject} has a new {cell}, and would read the values of a dropped one in it. Give it another name.");
        }

        reasons.ForEach(match.CannotRestore);
        foreach (var cell in removedCells)
        {
            match.CannotRestore($"The {cell} of '{saved.Name}' is in the checkpoint, but not in the pipeline.");
        }

        if (reasons.Count > 0)
        {
            return false;
        }

        now.DroppedCells.Add(saved.DroppedCells.Union(removedCells));
        return true;
    }
}
