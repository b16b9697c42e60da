using JobServer.Protocol;

namespace JobServer.Execution.Checkpoints;

/// <summary>The data files that a job's state refers to.</summary>
internal static class StateFiles
{
    public static IEnumerable<FileRange> Ranges(RoundState state) => state.Stages
        .SelectMany(stage => stage.KeyGroups.SelectMany(group => group.Runs).Concat(stage.PushedBack.Select(parked => parked.Blocks)))
        .Concat(state.Stages.SelectMany(stage => stage.PushedBack).SelectMany(parked => parked.Groups))
        .Concat(state.Views.Values.SelectMany(view => view.Runs));

    public static HashSet<string> Names(RoundState state) => [.. Ranges(state).Select(range => range.File)];

    /// <summary>How long each file must at least be.</summary>
    public static Dictionary<string, long> Lengths(RoundState state) =>
        Ranges(state).GroupBy(range => range.File).ToDictionary(file => file.Key, file => file.Max(range => range.Offset + range.Length));
}
