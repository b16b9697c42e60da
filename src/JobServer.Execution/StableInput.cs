using JobServer.Protocol;

namespace JobServer.Execution;

/// <summary>
/// Recognizes input that was pushed back to make it stable. A DoFn with <c>requires_stable_input</c> must see the same
/// elements in every attempt. So one round only writes its input to a file, a checkpoint names that file, and the next
/// round processes it.
/// </summary>
internal static class StableInput
{
    /// <summary>Pushed-back elements that wait for no side input are ready in the next round.</summary>
    public static bool WaitsOnlyToBeStable(this PushedBack pushedBack) => pushedBack.Waits.Count == 0;

    public static bool HasInputToMakeStable(this RoundState state) =>
        state.Stages.Any(stage => stage.PushedBack.Any(WaitsOnlyToBeStable));
}
