using JobServer.Model;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Updating;

/// <summary>
/// Warns of each source and bounded side input that goes on with saved settings which the pipeline has changed. The thread that restores a
/// checkpoint calls it.
/// </summary>
internal static class SourceSettings
{
    private const string Remedy =
        "To take up the new settings, map the source to an empty name in transform_name_mapping, which starts it afresh.";

    public static void WarnOfChanges(StateMatch match, RoundState state)
    {
        foreach (var (stage, savedStage) in match.Stages.OrderBy(pair => pair.Key))
        {
            // A source that has not started, or that is to run again, gets the new settings.
            if (match.Current.KindOf(stage) == Kind.Splittable && state.Stages[stage].InputWatermark > EventTime.Min)
            {
                CompareSource(match, match.Saved.Stages[savedStage], match.Current.Stages[stage]);
            }
        }

        foreach (var (view, savedView) in match.Views.OrderBy(pair => pair.Key))
        {
            var now = match.Current.Views[view];
            if (state.Views[view].Watermark > EventTime.Min && KeepSavedInput(match.Saved.Views[savedView], now))
            {
                match.Warnings.Add(
                    $"{SideInputMatcher.Describe(now)} is made by transforms whose settings or code differ from those in the checkpoint. " +
                    $"It keeps its saved contents. {Remedy}");
            }
        }
    }

    private static void CompareSource(StateMatch match, Identity saved, Identity now)
    {
        if (KeepSavedInput(saved, now))
        {
            match.Warnings.Add(
                $"The settings of the source '{now.Name}' differ from those in the checkpoint, or the code that makes them does. " +
                $"The source goes on with the saved settings. {Remedy}");
        }
        else if (Differ(saved.Lineage?.SourceDigest, now.Lineage.SourceDigest))
        {
            match.Warnings.Add(
                $"The code or the settings in the DoFn of the source '{now.Name}' differ from those in the checkpoint. " +
                "The new DoFn runs, but goes on from the saved restrictions, so a change to its initial restriction has no effect. " +
                Remedy);
        }
    }

    /// <summary>Later checkpoints keep the saved digest, since they hold the saved settings too.</summary>
    /// <returns>Whether the pipeline's own digest was another.</returns>
    private static bool KeepSavedInput(Identity saved, Identity now)
    {
        if (!Differ(saved.Lineage?.InputDigest, now.Lineage.InputDigest))
        {
            return false;
        }

        now.Lineage.InputDigest = saved.Lineage!.InputDigest;
        return true;
    }

    private static bool Differ(ulong? saved, ulong now) => saved > 0 && now > 0 && saved != now;
}
