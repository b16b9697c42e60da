using JobServer.Protocol;

namespace JobServer.Execution.Checkpoints;

/// <summary>Finds the data files to which a job's state refers. A checkpoint needs these, and all others are dead.</summary>
internal static class StateFiles
{
    public static List<FileRange> Ranges(RoundState state)
    {
        var ranges = new List<FileRange>();
        foreach (var stage in state.Stages)
        {
            ranges.AddRange(stage.KeyGroups.SelectMany(group => group.Runs));
            foreach (var pushedBack in stage.PushedBack)
            {
                ranges.Add(pushedBack.Blocks);
                ranges.AddRange(pushedBack.Groups);
                if (pushedBack.Index is not null)
                {
                    ranges.Add(pushedBack.Index);
                }
            }
        }

        ranges.AddRange(state.Views.Values.SelectMany(view => view.Runs));
        return ranges;
    }

    public static HashSet<string> Names(RoundState state) => [.. Ranges(state).Select(range => range.File)];

    /// <summary>By file: where the last range that the state uses ends. A file that is shorter has been cut short.</summary>
    public static Dictionary<string, long> MinLengths(RoundState state)
    {
        var lengths = new Dictionary<string, long>();
        foreach (var range in Ranges(state))
        {
            lengths[range.File] = Math.Max(lengths.GetValueOrDefault(range.File), range.Offset + range.Length);
        }

        return lengths;
    }
}
