using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Puts together what a stage has pushed back after a round, and chooses which of the files to merge, so that their number does not
/// grow with the length of a wait. One <see cref="StageRun"/> uses it.
/// </summary>
/// <remarks>
/// Each task that pushes elements back writes one file. Files are merged when there are eight or more in a row, of which none has more
/// than half of their bytes. An element's file therefore doubles in size whenever the element is copied. After n rounds it has been
/// copied about log n times, and the stage has about log n files.
/// <para>
/// A stage lists its parts by the age of their files, oldest first, and tasks read them in that order. A merged file takes the place of
/// its sources. That is what keeps the elements of a window in the order in which they came.
/// </para>
/// </remarks>
internal sealed class PushbackMerge
{
    private const int MinFilesToMerge = 8;

    /// <summary>One task does a merge, and the round waits for it.</summary>
    private const long MaxMergeBytes = 1L << 30;

    /// <summary>Early panes can make windows ready in any order. Each gap that they leave in a file is one more part.</summary>
    private const int MaxSmallPartsOfKeyGroup = 64;

    private const long SmallPartBytes = 1 << 20;

    /// <summary>Oldest first.</summary>
    private readonly List<FileOfParts> _files;

    /// <summary>For each task, the positions in <see cref="_files"/> that it merges. They ascend and do not overlap.</summary>
    private readonly List<(int First, int Count)> _merges = [];

    /// <param name="before">The parts that the stage had before the round.</param>
    /// <param name="after">The parts that it has now, in any order.</param>
    public PushbackMerge(IEnumerable<PushedBack> before, IEnumerable<PushedBack> after)
    {
        var oldNames = before.Select(part => part.Blocks.File).Distinct();
        var positions = oldNames.Index().ToDictionary(name => name.Item, name => name.Index);
        var byFile = after.GroupBy(part => part.Blocks.File).OrderBy(parts => positions.GetValueOrDefault(parts.Key, int.MaxValue));
        _files = [.. byFile.Select(parts => new FileOfParts([.. parts.OrderBy(part => part.Blocks.Offset)]))];

        // A file of this round is left alone. If it never got into the job's state, nothing would know to delete it.
        ChooseMerges(oldFiles: _files.Count(file => positions.ContainsKey(file.Parts[0].Blocks.File)));
    }

    /// <summary>Makes one task for each merge that is due. In most rounds there is none.</summary>
    public List<TaskSpec> CreateTasks()
    {
        var tasks = new List<TaskSpec>();
        foreach (var (first, count) in _merges)
        {
            var parts = _files.GetRange(first, count).SelectMany(file => file.Parts);
            tasks.Add(new TaskSpec { MergePushedBack = true, PushedBack = { parts } });
        }

        return tasks;
    }

    /// <summary>The stage's parts after the merges, oldest first.</summary>
    /// <param name="reports">The reports of the tasks from <see cref="CreateTasks"/>, in the same order.</param>
    public List<PushedBack> Result(IEnumerable<TaskReport> reports)
    {
        var files = _files.ToList();
        foreach (var ((first, count), report) in _merges.Zip(reports).Reverse())
        {
            files.RemoveRange(first, count);
            files.Insert(first, new FileOfParts([.. report.PushedBack]));
        }

        return [.. files.SelectMany(file => file.Parts)];
    }

    private static bool IsFragmented(FileOfParts file)
    {
        var smallParts = file.Parts.Where(part => part.Blocks.Length < SmallPartBytes);
        return smallParts.CountBy(part => part.KeyGroup).Any(keyGroup => keyGroup.Value > MaxSmallPartsOfKeyGroup);
    }

    private void ChooseMerges(int oldFiles)
    {
        var first = 0;
        while (first < oldFiles)
        {
            var count = CountFilesToMerge(first, oldFiles);
            if (count > 0)
            {
                _merges.Add((first, count));
            }

            first += Math.Max(1, count);
        }
    }

    /// <returns>The length of the longest row of files that starts at <paramref name="first"/> and is worth merging, or zero.</returns>
    private int CountFilesToMerge(int first, int end)
    {
        var best = IsFragmented(_files[first]) ? 1 : 0;
        var totalBytes = 0L;
        var largestBytes = 0L;
        for (var last = first; last < end; last++)
        {
            totalBytes += _files[last].Bytes;
            if (totalBytes > MaxMergeBytes)
            {
                break;
            }

            largestBytes = Math.Max(largestBytes, _files[last].Bytes);
            var count = last - first + 1;
            if (count >= MinFilesToMerge && largestBytes <= totalBytes - largestBytes)
            {
                best = count;
            }
        }

        return best;
    }

    /// <summary>The parts of one file that still wait, in the file's order.</summary>
    private sealed record FileOfParts(List<PushedBack> Parts)
    {
        public long Bytes { get; } = Parts.Sum(part => part.Blocks.Length);
    }
}
