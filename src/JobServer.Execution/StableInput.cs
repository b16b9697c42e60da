using JobServer.Execution.Rounds;
using JobServer.Protocol;

namespace JobServer.Execution;

/// <summary>
/// Decides which input is pushed back to make it stable, and recognizes it afterwards. A DoFn with stable input sees the same
/// elements in every attempt. So one round only writes its input to a file, a checkpoint names that file, and the next
/// round processes it. Any thread may call it.
/// </summary>
internal static class StableInput
{
    /// <summary>Whether a stage's new input must wait for the next round.</summary>
    public static bool MustBePushedBack(RoundContext context, Stage stage)
    {
        if (context.Settings.CheckpointDir is not null)
        {
            return stage.StableInput || stage.ImpliedStableInput;
        }

        // The embedded engine never computes a block twice, so input is stable as it is unless a whole round may run again.
        if (!context.Engine.Traits.Distributed && !context.RetriesRounds)
        {
            return false;
        }

        // A round that is tried again plays the same event of a TestStream. A test relies on all the paths from one event
        // meeting in one round, so nothing that did not ask for it is delayed.
        return stage.StableInput || (stage.ImpliedStableInput && context.Plan.TestStreams.Count == 0);
    }

    /// <summary>Pushed-back elements that wait for no side input are ready in the next round.</summary>
    public static bool WaitsOnlyToBeStable(this PushedBack pushedBack) => pushedBack.Waits.Count == 0;

    public static bool HasInputToMakeStable(this RoundState state) =>
        state.Stages.Any(stage => stage.PushedBack.Any(WaitsOnlyToBeStable));
}
