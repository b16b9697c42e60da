using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Picks the state files of a stage whose runs are to be copied elsewhere, so that the files can be removed. It has no state and reads
/// no clock.
/// </summary>
/// <remarks>
/// A task writes one file for all its key groups, and the file is kept while any of its runs is live. Only the coordinator sees all the
/// runs of a file, so it names the files in <see cref="KeyGroup.FilesToLeave"/>, and runs those key groups even if they are idle.
/// <code>
/// 1. If the stage's files are more than half dead, the emptiest are picked. Each has more dead bytes than live ones, so
///    less is copied than is freed, and this at most doubles what the stage writes.
/// 2. If there are many files with little in each, those are picked, and become one file for each task.
/// 3. A file whose length is not recorded is picked, since any part of it may be dead. That happens once, after an upgrade.
/// </code>
/// </remarks>
internal static class StateFileCompaction
{
    /// <summary>Less than this is not worth a task.</summary>
    public const long MinBytesToFree = 256 << 10;

    private const long SmallFileBytes = 64 << 10;

    /// <summary>Rule 2 allows this many small files, and more in a job that is large enough to have many tasks.</summary>
    private const int MinSmallFileLimit = 16;

    /// <summary>By default a job has at least this many key groups for each task.</summary>
    private const int KeyGroupsPerTask = 2;

    /// <summary>A round copies about this much, or a share of a larger state, so that its other work does not wait long.</summary>
    private const long MinCopyBudget = 64 << 20;
    private const int RoundsToCopyAll = 16;

    /// <summary>Rule 1 goes on until the dead bytes are this many times fewer than the live ones, so that it seldom applies.</summary>
    private const int LiveBytesPerDeadByteAfterwards = 2;

    /// <summary>Whether the stage has files to leave even in a round in which it has no input.</summary>
    public static bool IsDue(StageState stage) => SelectWastefulFiles(FilesOf(stage)).Count > 0;

    /// <param name="hasInput">
    /// Rule 2 applies only then. A stage with more tasks than the rule allows files would otherwise never come to rest.
    /// </param>
    /// <returns>Copies of the key groups that have runs in the picked files, with those files named.</returns>
    public static List<KeyGroup> SelectKeyGroups(StageState stage, int keyGroupCount, bool hasInput)
    {
        var files = FilesOf(stage);
        var picked = SelectWastefulFiles(files);
        var smallFiles = files.FindAll(file => file.LiveBytes < SmallFileBytes);
        if (hasInput && smallFiles.Count > MinSmallFileLimit + (keyGroupCount / KeyGroupsPerTask))
        {
            picked.UnionWith(smallFiles.Select(file => file.Name));
        }

        if (picked.Count == 0)
        {
            return [];
        }

        var groups = new List<KeyGroup>();
        foreach (var stored in stage.KeyGroups)
        {
            var toLeave = stored.Runs.Select(run => run.File).Where(picked.Contains).Distinct().ToList();
            if (toLeave.Count > 0)
            {
                groups.Add(new KeyGroup(stored) { FilesToLeave = { toLeave } });
            }
        }

        return groups;
    }

    /// <summary>Rules 1 and 3.</summary>
    private static HashSet<string> SelectWastefulFiles(List<StateFile> files)
    {
        var liveBytes = files.Sum(file => file.LiveBytes);
        var candidates = files.FindAll(file => !file.HasLength);
        var deadBytes = files.Sum(file => file.DeadBytes);
        if (deadBytes > liveBytes + MinBytesToFree)
        {
            foreach (var file in files.Where(file => file.DeadBytes > file.LiveBytes).OrderBy(file => file.LiveFraction))
            {
                candidates.Add(file);
                deadBytes -= file.DeadBytes;
                if (deadBytes * LiveBytesPerDeadByteAfterwards <= liveBytes)
                {
                    break;
                }
            }
        }

        var picked = new HashSet<string>();
        var budget = Math.Max(MinCopyBudget, liveBytes / RoundsToCopyAll);
        foreach (var file in candidates)
        {
            picked.Add(file.Name);
            budget -= file.LiveBytes;
            if (budget <= 0)
            {
                break;
            }
        }

        return picked;
    }

    private static List<StateFile> FilesOf(StageState stage)
    {
        var files = new Dictionary<string, StateFile>();
        foreach (var run in stage.KeyGroups.SelectMany(group => group.Runs))
        {
            if (!files.TryGetValue(run.File, out var file))
            {
                file = new StateFile(run.File) { Length = run.FileLength };
                files[run.File] = file;
            }

            // A key group that has not run since an upgrade records no length, although another in the same file may.
            file.Length = Math.Min(file.Length, run.FileLength);
            file.LiveBytes += run.Length;
        }

        return [.. files.Values];
    }

    private sealed class StateFile(string name)
    {
        public string Name => name;

        public long Length { get; set; }

        public long LiveBytes { get; set; }

        public bool HasLength => Length > 0;

        public long DeadBytes => HasLength ? Length - LiveBytes : 0;

        public double LiveFraction => (double)LiveBytes / Length;
    }
}
