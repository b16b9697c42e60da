using JobServer.Protocol;

namespace JobServer.Execution;

/// <summary>A DoFn that requires stable input has it parked for one round, and reads it once that round is committed.</summary>
internal static class StableInput
{
    public static bool WaitsOnlyToBeStable(this PushedBack parked) => parked.Waits.Count == 0;

    public static bool HasInputToMakeStable(this RoundState state) => state.Stages.Any(stage => stage.PushedBack.Any(WaitsOnlyToBeStable));
}
