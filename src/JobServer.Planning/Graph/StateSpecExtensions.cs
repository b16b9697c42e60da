using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Graph;

/// <summary>Lets the planner treat all kinds of user state alike.</summary>
internal static class StateSpecExtensions
{
    /// <summary>The ids of the coders that the spec names. For a map or multimap they are the key's and then the value's.</summary>
    public static string[] CoderIds(this StateSpec state) => state.SpecCase switch
    {
        StateSpec.SpecOneofCase.ReadModifyWriteSpec => [state.ReadModifyWriteSpec.CoderId],
        StateSpec.SpecOneofCase.BagSpec => [state.BagSpec.ElementCoderId],
        StateSpec.SpecOneofCase.CombiningSpec => [state.CombiningSpec.AccumulatorCoderId],
        StateSpec.SpecOneofCase.MapSpec => [state.MapSpec.KeyCoderId, state.MapSpec.ValueCoderId],
        StateSpec.SpecOneofCase.MultimapSpec => [state.MultimapSpec.KeyCoderId, state.MultimapSpec.ValueCoderId],
        StateSpec.SpecOneofCase.SetSpec => [state.SetSpec.ElementCoderId],
        StateSpec.SpecOneofCase.OrderedListSpec => [state.OrderedListSpec.ElementCoderId],
        _ => [],
    };
}
